import csv
from collections import Counter

import numpy as np
import pytest
from pytest import approx

from tests.support import segment, write_segments
from tests.workflow.support import command, options, plan_of, run, small
from tred_stages import InputError, Simulation, read_points, read_summary
from tred_stages.results.variations import Shift, read_contrasts
from tred_stages.settings.load import load_settings, parse_assignments
from tred_stages.workflow.plan.scan import scan_points

# Rounding to ADC counts moves each of some 60 hits of 19,000 e by 285 e, and so the ratio of two
# sums by 0.27%. This is three times as much.
ROUNDING = 0.008
VARIATIONS = {"Gain +10%": {"readout.gain": 4.4}, "=$dirty_$": {"transport": {"lifetime": 500}}}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The settings of a finished study of tracks at x = 0, and the jobs that it ran."""
    folder = tmp_path_factory.mktemp("study")
    rows = [segment((0, n, -3), (0, n + 1, 2), energy=11.0 + n, event=n) for n in range(4)]
    write_segments(folder / "a.h5", rows)
    settings = small(folder) | {"variations": VARIATIONS}
    return settings, run(settings)


def table(folder):
    with (folder / "scan.csv").open() as file:
        return list(csv.DictReader(file))


def test_variations_share_stages_and_read_as_shifts_of_energy(study, capsys):
    settings, jobs = study
    counts = Counter(job.stage for job in jobs)
    assert (counts["response"], counts["convolve"], counts["readout"]) == (1, 2, 3)
    nominal, gain, dirty = rows = table(settings["output"])
    assert [row["variation"] for row in rows] == ["nominal", "Gain +10%", "'=$dirty_$"]
    assert gain["in_hits"] == nominal["in_hits"]
    assert float(gain["energy"]) / float(nominal["energy"]) == approx(1.1, abs=ROUNDING)
    surviving = np.exp(-15.13 / 0.15964525 * (1 / 500 - 1 / 2200))
    assert float(dirty["energy"]) / float(nominal["energy"]) == approx(surviving, abs=0.03)
    # With its own constants, a point has no such shift.
    own = read_points(settings["output"] / gain["folder"])["energy"].sum()
    assert own == approx(float(nominal["energy"]), rel=ROUNDING)
    assert "removed 0 stores" in command(capsys, "cache", "prune", settings["output"])


def test_the_report_of_a_study_draws_and_prints_its_shifts(study, capsys):
    folder = study[0]["output"]
    said = command(capsys, "report", folder)
    gain, _ = read_contrasts(folder / "scan.csv")
    assert gain.energy.value == approx(0.1, abs=ROUNDING)
    assert (gain.hits.value, gain.hits.error) == (0, 0)
    assert str(gain.energy) in said
    assert "=$dirty_$" in said
    assert "note:" not in said
    assert (folder / "variations.png").stat().st_size > 20_000
    assert (folder / "variations.pdf").read_bytes().startswith(b"%PDF")


def test_the_report_points_out_a_variation_that_changes_nothing(study, tmp_path, capsys):
    settings = study[0] | {"output": tmp_path, "cache.dir": study[0]["output"] / "cache"}
    run(settings | {"variations": {"own_gain": {"readout.gain": 4.0}}})
    assert "note: own_gain equals nominal" in command(capsys, "report", tmp_path)


@pytest.mark.parametrize("read", [read_points, read_summary])
def test_a_reader_that_is_given_the_whole_study_names_a_result_in_it(study, read):
    with pytest.raises(InputError, match=r"did you mean .*/variation=[^/]*/a\?"):
        read(study[0]["output"])


def test_a_scan_with_variations_is_reconstructed_with_the_plain_settings(study, tmp_path, capsys):
    settings = study[0] | {"output": tmp_path, "cache.dir": study[0]["output"] / "cache"}
    del settings["variations"]
    settings |= {"scan.readout.gain": [4.0, 4.4], "variations.high.readout.threshold": 12000}
    assert {job.stage for job in run(settings)} == {"readout", "collect"}
    energy = {(r["readout.gain"], r["variation"]): float(r["energy"]) for r in table(tmp_path)}
    assert energy["4.4", "nominal"] / energy["4", "nominal"] == approx(1.1, abs=ROUNDING)
    pairs = [(c.sample.label, c.reference.label) for c in read_contrasts(tmp_path / "scan.csv")]
    assert pairs == [(f"high, readout.gain={g}", f"nominal, readout.gain={g}") for g in (4, 4.4)]
    header = command(capsys, "run", *options(settings)).split()
    assert header[:3] == ["input", "variation", "readout.gain"]

    # Another nominal reruns nothing, and gives other energies.
    assert run(settings, {"readout.gain": 4.4}, {"scan.readout.gain": [4.0, 4.4]}) == []
    assert float(table(tmp_path)[0]["energy"]) == approx(energy["4", "nominal"] / 1.1)


def test_the_error_of_a_shift_is_its_scatter_over_samples_of_events():
    random = np.random.default_rng(1)
    reference = random.exponential(size=(2000, 200))
    varied = reference * random.normal(1.1, 0.05, reference.shape)
    shifts = [Shift.of(*pair) for pair in zip(varied, reference, strict=True)]
    scatter = np.std([shift.value for shift in shifts])
    assert np.mean([shift.error for shift in shifts]) == approx(scatter, rel=0.06)
    assert str(Shift.of(np.array([3.0]), np.array([2.0]))) == "+50.00%"
    assert str(Shift.of(np.ones(2), np.zeros(2))) == "none"


def test_five_constants_up_and_down_are_eleven_points():
    names = ("readout.gain", "readout.threshold", "transport.lifetime", "transport.birks_k", "seed")
    variations = {f"{name}_{value}": {name: value} for name in names for value in (1, 2)}
    points = scan_points(load_settings({"variations": variations}))
    assert [point.variation for point in points] == ["nominal", *variations]
    assert len({point.name for point in points}) == 11


def test_later_sources_extend_a_variation_or_take_it_away(tmp_path):
    text = "variations:\n  Up: {readout: {gain: 4.4}}\n  1.5: {readout.gains_file: g.npz}\n"
    (tmp_path / "c.yaml").write_text(text + "  gone: {seed: 2}\n")
    typed = ["variations.Up.seed=3", "variations.gone=null", "variations.x1.1={shards: 2}"]
    settings = load_settings(tmp_path / "c.yaml", parse_assignments(typed))
    assert settings.variations == {
        "Up": {"readout.gain": 4.4, "seed": 3},
        "1.5": {"readout.gains_file": tmp_path / "g.npz"},
        "x1.1": {"shards": 2},
    }
    assert load_settings(settings) == settings


@pytest.mark.parametrize(
    ("variations", "message"),
    [
        ({"a": {"readout.gian": 1}}, "variations: a: unknown setting .* 'readout.gain'"),
        ({"a": {"readout.gain": -1}}, "variations: a: readout.gain: should be greater than 0"),
        ({"a": {"output": "b"}}, "the same for all variations"),
        ({"a": {}}, "changes no setting"),
        ({"a": {"seed": 1}}, "also in the scan"),
        ({"a": {"shards": 1}, "A": {"shards": 2}}, "only in letter case"),
        ({"Nominal": {"shards": 1}}, "the point without changes"),
        ({"readout.gain": [4, 5]}, "must map settings to values"),
        ([{"shards": 1}], "give each a name"),
    ],
)
def test_bad_variations_are_refused_before_anything_runs(tmp_path, variations, message):
    with pytest.raises(InputError, match=message):
        plan_of(small(tmp_path), {"variations": variations, "scan.seed": [1, 2]})


def test_a_simulation_does_not_pass_over_variations():
    with pytest.raises(InputError, match="only the workflow"):
        Simulation({"variations": VARIATIONS})
