"""The package as others install it. `make test-install` runs this file; it needs the network."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest

from tests.manual import blocks
from tests.support import DATA, QUICK, ROOT, few_tracks, run_in_process, set_options, write_segments
from tred_stages import read_hits

TESTED = ROOT / "envs/constraints.txt"


def run(*command, cwd):
    # Python compiles what is imported, once. That is a small part of what pip would compile.
    ours = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    variables = {name: value for name, value in os.environ.items() if name not in ours}
    done = subprocess.run(
        command, cwd=cwd, env=variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT, cwd=folder)
    (path,) = folder.glob("*.whl")
    return path


def last_commit(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    return f"git+{ROOT.as_uri()}"


def lowest_versions(environment):
    """Every dependency at its lower bound."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounds = dict(re.match(r"([\w-]+)>=([\d.]+)", text).groups() for text in listed)
    (environment / "lowest.txt").write_text("".join(f"{n}=={v}\n" for n, v in bounds.items()))
    return environment / "lowest.txt"


def pinned_versions(environment):
    """The tested versions. Those of torch and CUDA are installed here already, and are lent.

    The links lie outside the new environment, so that its pip can never remove their files.
    """
    (lent := environment.parent / "lent").mkdir(exist_ok=True)
    for package in metadata.distributions():
        if re.match("torch|triton|nvidia|cuda", package.name):
            for name in {file.parts[0] for file in package.files} - {"..", *os.listdir(lent)}:
                (lent / name).symlink_to(package.locate_file(name))
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "lent.pth").write_text(f"{lent}\n")
    return TESTED


@pytest.fixture
def environment(tmp_path):
    """A new virtual environment. It is deleted afterwards, as torch makes it 6 GB."""
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    yield tmp_path / "env"
    shutil.rmtree(tmp_path / "env")


@pytest.mark.parametrize(
    ("source", "versions"), [(wheel, lowest_versions), (last_commit, pinned_versions)]
)
def test_a_new_environment_runs_the_workflow_without_the_checkout(
    source, versions, environment, tmp_path
):
    package, tools = source(tmp_path), environment / "bin"
    constraints = versions(environment)
    run(tools / "pip", "install", "--no-compile", "-c", constraints, package, cwd=tmp_path)
    where = "from tred_stages import snakefile; print(snakefile())"
    assert run(tools / "python", "-c", where, cwd=tmp_path).startswith(str(tmp_path / "env"))

    path = write_segments(tmp_path / "a.h5", few_tracks())
    options = ["--profile", "workstation", "--cores", "1", *set_options(QUICK)]
    run(tools / "tred-stages", "run", path, *options, cwd=tmp_path)
    run_in_process(QUICK, {"inputs": [path], "output": tmp_path / "expected"})
    hits, expected = read_hits(tmp_path / "results/a"), read_hits(tmp_path / "expected/a")
    assert len(hits) > 20
    if versions is pinned_versions:
        assert hits.tobytes() == expected.tobytes()
    else:  # Another build of torch rounds the response differently, which moves no hit.
        exact = [name for name in hits.dtype.names if name != "charge"]
        assert hits[exact].tolist() == expected[exact].tolist()
        assert hits["charge"] == pytest.approx(expected["charge"], abs=1)  # electrons

    # These need files that are not Python, and libraries that a run does not.
    run(tools / "tred-stages", "report", "results/a", cwd=tmp_path)
    assert (tmp_path / "results/a/report.html").stat().st_size > 0
    run(tools / "tred-stages", "show", "results/a", "-o", "a.png", cwd=tmp_path)
    if (root := DATA / "segments/muons_2025.root").exists():
        assert "segments" in run(tools / "tred-stages", "inspect", root, cwd=tmp_path)
    run(tools / "tred-stages", "run", path, *options, "--", "--report", "r.html", cwd=tmp_path)
    assert "convolve" in (tmp_path / "results/r.html").read_text()

    (production,) = blocks(ROOT / "docs/snakemake.md", ("snakemake",))
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/Snakefile").write_text(production)
    run(tools / "snakemake", "--cores", "2", cwd=tmp_path / "mine")
    counted = int((tmp_path / "mine/counts/10.txt").read_text())
    assert counted == len(read_hits(tmp_path / "mine/sim/10")) > 5
