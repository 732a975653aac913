"""The quick version of each study. What they time is not asserted, only what they count."""

import os
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.support import QUICK, few_tracks, segment, write_segments
from tred_stages import InputError
from tred_stages.detector.presets import preset
from tred_stages.generate.spill import interactions, placed
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.studies.runner import run_study


@pytest.fixture
def study(tmp_path):
    def run(name, *settings, **options):
        result = run_study(
            name, tmp_path, QUICK, {"device": "cpu"}, *settings, quick=True, **options
        )
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return result

    return run


def test_occupancy_counts_a_segment_in_each_tpc_that_it_crosses(tmp_path, study):
    rows = [
        segment((-2, 0, 0), (2, 0, 0), event=5),
        segment((9, 0, 0), (9, 3, 0), event=5),
        segment((90, 0, 0), event=5),
        segment((-9, 0, 0), event=1),
    ]
    path = write_segments(tmp_path / "a.h5", rows)
    result = study("occupancy", {"detector.name": "module0"}, input=path)
    assert result["events"] == [1, 5]
    assert result["segments_per_event"]["values"] == [1, 3]
    assert result["event_tpcs"] == [[1, 0], [5, 0], [5, 1]]
    assert result["segments_per_tpc"]["values"] == [1, 1, 2]


def test_response_is_collected_on_its_own_pixel_and_bipolar_on_neighbours(study):
    (response,) = study("response", {"response.pixels": 5})["responses"]
    assert response["electrons"] == approx({"centre": 1, "edge": 1, "+1": 0, "+2": 0}, abs=1e-3)
    current = {name: np.array(each) for name, each in response["electrons_per_us"].items()}
    assert current["centre"].sum() * response["tick_us"] == approx(1, abs=1e-3)
    assert current["edge"].argmax() > current["centre"].argmax()
    assert current["+1"].min() < current["+2"].min() < 0 < current["+2"].max() < current["+1"].max()


def test_accuracy_two_points_beat_sampling_and_the_methods_agree(study):
    result = study("accuracy")
    assert 0 < result["two_point"]["max_e"] < result["sampling"]["max_e"] / 3
    assert sum(result["two_point"]["counts"]) == result["two_point"]["pixels"] > 20
    assert 0 < result["fast_against_paper"]["share_of_allowed"] < 1


def test_tables_of_any_shape_give_about_the_same_hits(study):
    result = study("tables")
    assert [row["pixels"] for row in result["pixels"]] == [1, 3]
    for row in result["noise"] + result["ticks"]:
        assert row["hits"] == approx(result["own"]["hits"], rel=0.1)


def test_batching_has_each_scheme_at_each_size(study):
    result = study("batching")
    schemes = result["schemes"]
    assert [(s["i"], s["j"]) for s in schemes] == [(100, 10), (100, 50), (300, 10), (300, 50)]
    assert [size["pieces"] for size in result["sizes"]] == [2, 4]
    for few, more in (scheme["points"] for scheme in schemes):
        assert 0 < few["rasterize"]["peak_mb"] < more["rasterize"]["peak_mb"] <= more["peak_mb"]


def test_chunking_saves_memory(study):
    saved = {point["chunk_cells"]: point["times_less"] for point in study("chunking")["points"]}
    assert 1 == saved[None] < saved[10] < saved[2]
    assert saved[2] > 2


def test_bin_size_longer_blocks_are_fewer(study):
    short, _, long = study("bin-size")["points"]
    assert short["blocks"] > long["blocks"] > 0
    assert 0 < short["binning_s"]["median"] < short["total_s"]["median"]


def test_runtime_share_finds_every_operation(study):
    result = study("runtime-share")
    for case in ("mpcp_on", "mpcp_off", "fast"):
        shares = result[case]["share"].values()
        assert min(shares) > 0
        assert sum(shares) <= 1


@pytest.mark.parametrize("seed", [0, -1])
def test_a_composed_spill_keeps_each_segment_and_its_drift(tmp_path, seed):
    setup, ndlar = resolve(load_settings(QUICK)), preset("ndlar")
    parts = interactions(setup, write_segments(tmp_path / "a.h5", few_tracks()[:3]), 500)
    rows = placed(parts, ndlar, 200, seed)
    start = np.stack([rows[f"{axis}_start"] for axis in "xyz"], 1)[:, None]
    low, high = (np.array([getattr(tpc, side) for tpc in ndlar.tpcs]) for side in ("low", "high"))
    inside = ((start >= low) & (start <= high)).all(2)
    anodes = np.array([tpc.anode for tpc in ndlar.tpcs])[inside.argmax(1)]
    assert inside.sum() == len(rows) == 500
    assert inside.sum(0).max() == 200
    assert abs(rows["x_start"] - anodes) == approx([0.23, 5.13] * 250)
    assert rows["dE"].tolist() == [5, 13] * 250
    assert 0 < rows["t0"].min() < 0.2 < 9.8 < rows["t0"].max() < 10


def test_scaling_compares_like_with_like(study):
    points = study("scaling")["points"]
    assert [point["segments"] for point in points.values()] == [5, 56, 560, 560]
    assert points["100"]["track_cm"] == approx(10 * points["10"]["track_cm"])
    assert points["spill"]["track_cm"] == approx(points["100"]["track_cm"])
    assert (points["100"]["events"], points["spill"]["events"]) == (10, 1)
    assert all(p["hits"] > 0 and p["stores_kb_per_cm"] > 0 for p in points.values())


def test_speed_without_a_peer_is_against_the_papers_method(study):
    result = study("speed")
    cases = result["cases"]
    assert list(result["times_faster"]) == [result["baseline"]] == ["paper"]
    assert cases["same_pieces"]["track_cm"] == cases["paper"]["track_cm"]
    assert cases["workflow"]["track_cm"] == approx(
        cases["rasterize_convolve"]["track_cm"], rel=0.01
    )
    assert cases["workflow"]["hits"] == cases["production"]["hits"] > 0
    assert cases["workflow"]["stores_kb_per_cm"] > cases["production"]["stores_kb_per_cm"] == 0


def test_speed_names_a_peer_that_does_not_fit(tmp_path, study):
    graph = tmp_path / "peer" / "src" / "tred" / "graph.py"
    graph.parent.mkdir(parents=True)
    graph.write_text("import a_library_that_is_absent")
    with pytest.raises(InputError, match=r"--peer.*a_library_that_is_absent"):
        study("speed", peer=tmp_path / "peer")


@pytest.mark.skipif("TRED_PEER" not in os.environ, reason="needs TRED_PEER, a checkout of tred")
def test_speed_gives_the_peer_the_same_work(study):
    cases = study("speed", peer=Path(os.environ["TRED_PEER"]))["cases"]
    for name in ("peer", "peer_keeping_memory"):
        assert cases[name]["induced_over_ours"] == approx(1, abs=1e-3)
        assert cases[name]["largest_deviation_e"] < 2e-3 * cases[name]["largest_pixel_e"]
