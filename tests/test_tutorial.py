"""The tutorial's steps work, and give the figures that it quotes."""

import pytest
import typer.main
from pytest import approx

from tests.manual import blocks, commands
from tests.support import ROOT
from tests.workflow.support import command, run
from tred_stages import read_summary
from tred_stages.cli.main import app
from tred_stages.cli.options import setting_sources
from tred_stages.results.variations import read_contrasts

PAGE = ROOT / "docs/tutorial.md"


def run_without_snakemake(arguments):
    """The jobs of `tred-stages run`, done in this process. Returns their stages."""
    given = typer.main.get_command(app).commands["run"].make_context("run", arguments).params
    sources = setting_sources(given["config"], given["detector"], given["assignments"])
    jobs = run(*sources, {"inputs": list(given["inputs"]), "output": given["output"]})
    return [job.stage for job in jobs]


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tutorial_goes_from_nothing_to_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (config,) = blocks(PAGE, ("yaml",))
    (tmp_path / "variations.yaml").write_text(config)
    ran = []
    for _, name, *arguments in commands(PAGE):
        if name == "run":
            ran.append(run_without_snakemake(arguments))
        else:
            command(capsys, name, *arguments)
    variables = {}
    exec("".join(blocks(PAGE, ("python",))), variables)

    summary = read_summary("out/muons")
    assert summary["notices"] == []
    assert summary["track_cm"] == approx(2900, abs=50)
    assert summary["hits"] == approx(8600, abs=50)
    assert variables["found"] == approx(0.87, abs=0.005)
    assert [stages.count("convolve") for stages in ran] == [1, 1]
    gain_up, _, lifetime, threshold = read_contrasts(tmp_path / "out/scan.csv")
    assert gain_up.energy.value == approx(0.10, abs=0.005)
    assert lifetime.energy.value == approx(-0.06, abs=0.005)
    assert (threshold.hits.value, threshold.energy.value) == approx((-0.2, 0), abs=0.01)
    for name in ("event.png", "particles.png", "out/muons/report.html", "out/variations.png"):
        assert (tmp_path / name).stat().st_size > 20_000
