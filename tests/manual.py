"""Run the examples on a page of the manual."""

import re
import shlex
from contextlib import chdir
from itertools import pairwise

import typer.main
import yaml

from tests.support import QUICK, cli, run_in_process, segment, write_segments
from tred_stages import read_hits
from tred_stages.cli.main import app
from tred_stages.settings.schema import all_settings, flatten

IN_THE_2X2 = [segment((40, 0, 30), (42, 2, 31), energy=9.0)]

# The runs whose results a page's examples read: input, output folder, detector and segments.
PREPARED = {
    "python.md": ("segments.h5", "out", "2x2", IN_THE_2X2),
    "outputs.md": ("a.h5", "results", "2x2", IN_THE_2X2),
    "wire-frames.md": ("tracks.h5", "out", "protodune-sp", [segment((300, 300, 100), event=3)]),
}
PREPARED["wires.md"] = PREPARED["wire-frames.md"]  # where the released manual has that example


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    return [text for kind, text in found if kind in language]


def commands(page):
    lines = "".join(blocks(page, ("sh", ""))).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("tred-stages ")]


def run_without_complaint(*arguments):
    """Run `tred-stages` as a user does, and insist that it has nothing to warn of."""
    complaints = re.sub(r"note: compiling the CPU kernels.*\n", "", cli(*arguments).stderr)
    assert complaints == "", arguments


def run_readme(page, tmp_path, run=run_without_complaint):
    write_segments(tmp_path / "segments.h5", IN_THE_2X2)
    with chdir(tmp_path):
        for _, *arguments in commands(page):
            run(*arguments)
    assert len(read_hits(tmp_path / "out/segments")) > 5
    assert len(list(tmp_path.glob("out/*/segments/hits.h5"))) == 2
    for name in ("event.png", "out/segments/report.html", "studies/response.png"):
        assert (tmp_path / name).stat().st_size > 10_000


def run_python(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_segments(tmp_path / "segments.h5", IN_THE_2X2)
    if page.name in PREPARED:
        name, output, detector, rows = PREPARED[page.name]
        write_segments(tmp_path / name, rows)
        run_in_process({"inputs": [name], "output": output, "detector.name": detector})
    if page.name == "points.md":  # Its training set needs the gun's own tables.
        gun = ["generate", "proton", "--events=3", "--detector=singlecube", "-o", "protons.h5"]
        app(gun, standalone_mode=False)
        run_in_process(QUICK, {"inputs": ["protons.h5"], "output": "train"})
    exec("".join(blocks(page, ("python",))), {})


def check_names(page):
    named = []
    for _, *arguments in commands(page):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        ours = arguments[: arguments.index("--")] if "--" in arguments else arguments
        options = {option for parameter in command.params for option in parameter.opts}
        assert {word for word in ours if re.match("--?[a-z]", word)} <= options
        named += [value.partition("=")[0] for flag, value in pairwise(ours) if flag == "--set"]
    for text in blocks(page, ("yaml",)):
        tree = yaml.safe_load(text)
        if not any("-" in key or key == "jobs" for key in tree):  # a profile of Snakemake's
            named += flatten(tree)
            named += [
                name for each in tree.get("variations", {}).values() for name in flatten(each)
            ]
    sections = "|".join({name.partition(".")[0] for name in all_settings() if "." in name})
    named += re.findall(rf"`((?:{sections})\.[a-z_]+)[`=:]", page.read_text(encoding="utf-8"))
    named = {name.removeprefix("scan.") for name in named if not name.endswith((".png", ".npz"))}
    assert named <= set(all_settings())
