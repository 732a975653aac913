"""Packets as a job of the workflow."""

import h5py
import numpy as np
import pytest

from tests.larnd import small_files
from tests.support import QUICK, run_in_process, segment, write_segments
from tred_stages.errors import InputError
from tred_stages.results.hits import read_hits

TRACKS = [
    segment((-8, -1, -1), (-7, -1, 1), energy=5.0, event=4),
    segment((6, 1, 49), (7, 2, 50), energy=4.0, event=9),
]


@pytest.fixture
def settings(tmp_path):
    source = write_segments(tmp_path / "tracks.h5", TRACKS)
    given = {"inputs": source, "output": tmp_path / "out", "device": "cpu", "export.packets": True}
    return QUICK | small_files(tmp_path) | given


def stages(*settings):
    return [job.stage for job in run_in_process(*settings)]


def test_each_packet_names_the_segment_that_made_it(settings):
    run_in_process(settings, {"export.truth": True})
    folder = settings["output"] / "tracks"
    with h5py.File(folder / "packets.h5") as file:
        is_hit = file["packets"]["packet_type"] == 0
        packets, sources = file["packets"][is_hit], file["mc_packets_assn"][is_hit]
    assert len(packets) == len(read_hits(folder)) > 6
    found = zip(
        packets["io_group"], sources["event_ids"][:, 0], sources["segment_ids"][:, 0], strict=True
    )
    assert set(found) == {(1, 4, 0), (5, 9, 1)}
    np.testing.assert_allclose(sources["fraction"][:, 0], 1, atol=1e-6)


def test_packets_are_redone_exactly_when_they_would_differ(settings, tmp_path):
    folder = settings["output"] / "tracks"
    assert stages(settings)[-2:] == ["collect", "packets"]
    assert stages(settings) == []
    assert stages(settings, {"export.event_spacing": 2e5}) == ["packets"]
    assert stages(settings) == ["packets"]
    (folder / "summary.json").unlink()
    assert stages(settings) == ["collect", "packets"]
    (folder / "packets.h5").write_bytes(b"damaged")
    assert stages(settings) == ["packets"]

    small_files(tmp_path, {"module_to_io_groups": {1: [3, 4], 2: [1, 2]}})
    assert "packets" in stages(settings)
    with h5py.File(settings["inputs"], "a") as file:
        file["trajectories"] = np.ones(2, [("event_id", "u4")])
    run_in_process(settings)
    with h5py.File(folder / "packets.h5") as file:
        assert len(file["trajectories"]) == 2

    run_in_process(settings, {"export.packets": False, "readout.threshold": 9000})
    assert not (folder / "packets.h5").exists()


def test_an_input_without_rows_gives_a_file_without_hits(settings):
    with h5py.File(settings["inputs"], "a") as file:
        file["segments"] = file.pop("segments")[:0]
    run_in_process(settings, {"export.truth": True})
    with h5py.File(settings["output"] / "tracks" / "packets.h5") as file:
        assert file["packets"]["packet_type"].tolist() == [4]
        assert len(file["segments"]) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"detector.properties": None, "detector.layout": None}, "needs detector.layout"),
        ({"readout.scheme": "qpix"}, "cannot hold"),
        ({"readout.adc_counts": 4096}, "v3 hold 1024 ADC values, not 4096"),
        ({"readout.adc_counts": 1024, "export.larpix_version": 2}, "v2 hold 256 ADC values"),
    ],
)
def test_packets_that_cannot_be_made_stop_the_run_before_any_job(settings, changes, message):
    with pytest.raises(InputError, match=message):
        run_in_process(settings, changes)
    assert not list(settings["output"].rglob("*.zarr"))
