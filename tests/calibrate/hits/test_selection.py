"""Cleaning, track finding and figures, on hits that are laid out by hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.support import DATA
from tred_stages.calibrate.hits.anodes import Anodes
from tred_stages.calibrate.hits.cleaning import clean
from tred_stages.calibrate.hits.figures import Bins, Figures, resampled, spread
from tred_stages.calibrate.hits.tracks import lengths, select
from tred_stages.errors import InputError
from tred_stages.formats.hits.reader import read_hit_file
from tred_stages.formats.hits.table import HitFile
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

PITCH, SPEED = 0.4434, 0.15964525
CUBE, MODULE0 = (
    Anodes(resolve(load_settings({"detector.name": name}))) for name in ("singlecube", "module0")
)


def row(event, iz, t=50.0, slope=0.0, charge=20e3, iy=range(70)):
    """A hit on each pixel of a row, as (event, iy, iz, t, charge)."""
    return [(event, n, iz, t + slope * (n - iy[0]), charge) for n in iy]


def file_of(rows, **others):
    event, iy, iz, t, charge = np.array(rows, float).T
    y, z = (iy - 34.5) * PITCH, (iz - 34.5) * PITCH
    file = HitFile(Path("a.csv"), "", event.astype(int), y, z, t, charge, np.ones(len(t), bool))
    return replace(file, **others)


def test_repeated_stray_hot_and_dead_are_counted():
    rows = [hit for event in range(70 * 8) for hit in row(event, event % 70)]
    rows = [r for r in rows if r[1:3] != (5, 5) and not (20 <= r[1] < 34 and 40 <= r[2] < 54)]
    rows += [*rows[:3], (0, 75, 0, 9, 8e3), *((1, 60, 60, 3 * n, 8e3) for n in range(100))]
    cleaned = clean(file_of(rows), CUBE)
    counts = {name: count for name, count in cleaned.counts.items() if count}
    assert counts == {
        "events": 560,
        "hits": len(rows),
        "hits_outside": 1,
        "hits_repeated": 3,
        "hits_on_masked_pixels": 108,
        "dead_pixels": 1 + 14 * 14,
        "hot_pixels": 1,
    }
    assert len(cleaned.hits) == len(rows) - 112
    assert cleaned.masked.reshape(70, 70)[[5, 60, 27], [5, 60, 47]].all()


def test_without_a_start_time_only_a_track_through_the_anode_is_kept():
    through, from_the_side = row(0, 30, 700, 2, iy=range(30, 70)), row(1, 40, 0, 2)
    cleaned = clean(file_of(through + from_the_side, timed=np.zeros(110, bool)), CUBE)
    assert cleaned.hits["t"] == pytest.approx(1.8 + 2 * np.arange(40))
    names = "events_without_start", "events_timed_by_anode", "hits_without_start"
    assert [cleaned.counts[name] for name in names] == [2, 1, 70]


@pytest.mark.parametrize(
    ("anodes", "change", "cause"),
    [
        (CUBE, lambda f: {"y": f.y * 10}, "outside the detector 'singlecube'"),
        (CUBE, lambda f: {"tpc": f.event + 1}, "TPCs 1 to 1; it has"),
        (CUBE, lambda f: {"y": f.y * 0.9}, "between the pixels"),
        (CUBE, lambda f: {"t": f.t * 10}, "in time"),
        (CUBE, lambda f: {"charge": f.charge / 1e3}, "must be in electrons"),
        (CUBE, lambda f: {"charge": f.charge * 1e3}, "must be in electrons"),
        (CUBE, lambda f: {"t": f.t / 1e3}, "within 0.05 of zero.* must be in µs"),
        (CUBE, lambda f: {"t": f.t * 0}, "must be in µs"),
        (CUBE, lambda f: {"anode": f.t * 0 + 64}, "outside .* anodes at x 64 to 64 cm; it has"),
        (MODULE0, lambda f: {}, "no column 'tpc'"),
    ],
)
def test_hits_of_another_detector_or_unit_are_refused(anodes, change, cause):
    file = file_of(row(0, 3))
    with pytest.raises(InputError, match=cause):
        clean(replace(file, **change(file)), anodes)


def test_a_file_whose_rows_are_all_left_out_says_why():
    file = file_of(np.zeros((0, 5)), left_out=3, notices=("hits in no event are left out: 3",))
    with pytest.raises(InputError, match=r"holds no hits.*; hits in no event are left out: 3"):
        clean(file, CUBE)


@pytest.mark.filterwarnings("error")
def test_a_disabled_channel_without_a_position_masks_nothing():
    disabled = np.array([[np.nan, np.nan], [0.5 * PITCH, -0.5 * PITCH]])
    masked = clean(file_of(row(0, 3), disabled=disabled), CUBE).masked
    assert np.argwhere(masked.reshape(70, 70)).tolist() == [[35, 34]]


def test_an_anodes_place_tells_the_tpc():
    file = file_of(row(0, 3)[:2], anode=np.array([30.6, -30.6]))
    file = replace(file, y=file.y - 21.8236)
    assert clean(file, MODULE0).hits["tpc"].tolist() == [0, 1]


def test_only_straight_light_tracks_in_time_are_selected():
    random = np.random.default_rng(1)
    muons = [hit for event in range(6) for hit in row(event, 9 * event, 20 + 25 * event)]
    blob = random.integers(0, 10, (200, 3))
    shower = row(6, 25) + [(6, 30 + a, 20 + b, 40 + 3 * c, 9e3) for a, b, c in blob]
    ringing = [(7, 3, 3, 4.2 * n + 2, 9e3) for n in range(35)]
    others = row(8, 60, charge=50e3) + row(9, 61, 225.0) + [(0, 60, 60, 100, 8e3)]
    sample = select(clean(file_of(muons + shower + ringing + others), CUBE).hits, CUBE)
    assert sample.stretches["event"].tolist() == list(range(6))
    assert lengths(sample.stretches) == pytest.approx(69 * PITCH)
    assert list(sample.counts.values()) == [1] * 5


def test_the_figures_of_inclined_rows_with_two_hits_on_each_pixel():
    rows = [r for n in range(8) for r in row(n, 8 * n, 9, 2) + row(n, 8 * n, 11.8, 2, 10e3)]
    sample = select(clean(file_of(rows), CUBE).hits, CUBE)
    bins = Bins.of(sample, CUBE)
    found = Figures(sample, np.ones((1, 8)), bins).numbers()
    step = np.hypot(PITCH, 2 * SPEED)
    expected = {"hits_per_cm": 2 / step, "hits_per_pixel": 2, "least_gap_share": 1}
    expected |= {"first_hit_median": 20e3, "later_hit_median": 10e3, "early_hit_share": 0}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=0.015)
    assert sample.cells["charge"].sum() / sample.cells["length"].sum() == pytest.approx(
        30e3 / step, rel=0.015
    )
    assert sample.cells["angle"] == pytest.approx(np.degrees(np.arctan2(2 * SPEED, PITCH)), abs=0.1)
    assert bins.least_gap == 28


def test_resampling_gives_the_error_of_a_mean_over_tracks_not_stretches():
    values = np.random.default_rng(2).normal(size=100)
    weights = resampled(np.repeat(np.arange(100), 4), 0)
    means = weights @ np.repeat(values, 4) / 400
    assert spread(means) == pytest.approx(values.std() / 10, rel=0.15)


@pytest.mark.skipif(not (DATA / "measured").exists(), reason="needs ../shared/data")
def test_the_real_singlecubes_figures_are_near_those_of_all_its_rows():
    file = read_hit_file(DATA / "measured/singlecube_muons.csv.gz")
    sample = select(clean(file, CUBE).hits, CUBE)
    found = Figures(sample, np.ones((1, len(sample.stretches))), Bins.of(sample, CUBE)).numbers()
    order = np.argsort(file.t)
    first = np.unique(np.c_[file.event, file.y, file.z][order], axis=0, return_index=True)[1]
    assert len(sample.stretches) > 0.8 * 857
    assert found["hits_per_pixel"][0] == pytest.approx(len(order) / len(first), rel=0.03)
    assert found["first_hit_median"][0] == pytest.approx(np.median(file.charge[order][first]), 0.03)


def test_each_pixels_own_pedestal_is_taken_off_its_adc(tmp_path):
    pedestals = np.random.default_rng(3).normal(600, 25, (70, 70))
    np.savez(tmp_path / "p.npz", keys=np.arange(4900), values=pedestals.ravel(), default=580.0)
    settings = {"detector.name": "singlecube", "readout.pedestals_file": tmp_path / "p.npz"}
    adc = np.round((20 * 4 + pedestals[:, 3] - 288) * 256 / (1300 - 288))
    hits = clean(file_of(row(0, 3), adc=adc), Anodes(resolve(load_settings(settings)))).hits
    # Rounding and dithering each move a hit by up to half a count of 988 electrons.
    assert hits["charge"] == pytest.approx(20e3, abs=990)
