"""Anodes whose tiles have gaps between them."""

import h5py
import numpy as np
import pytest

from tests.larnd import decoder, small_files
from tests.support import QUICK, run_in_process, segment, segments, write_segments
from tred_stages.calibrate.hits.anodes import Anodes
from tred_stages.detector.pixels import Status, pixel_centres
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import channel_map
from tred_stages.resolve import resolve
from tred_stages.results.folder import recorded_detector
from tred_stages.results.hits import read_hits
from tred_stages.results.summary import read_summary
from tred_stages.settings.load import load_settings
from tred_stages.transport.module import Transport


def files_with_gap(folder, gap):
    """The small detector, whose tiles of 32 mm are `gap` mm apart along y, around y = 0."""
    sides = {1: (-100, -1), 2: (-100, 1), 3: (100, -1), 4: (100, 1)}
    positions = {tile: [x, up * (16 + gap / 2), 0] for tile, (x, up) in sides.items()}
    return small_files(folder, layout={"tile_positions": positions})


def assert_pads_are_where_the_layout_has_them(files):
    settings = load_settings(files)
    detector, channels = resolve(settings).detector, channel_map(settings.detector)
    decode, plane = decoder(files), detector.planes[1]
    iy, iz = np.argwhere(channels.of(1)["io_group"] > 0)[::7].T
    expected = np.array([decode(*address)[1:] for address in channels.of(1)[iy, iz].tolist()])
    assert pixel_centres(detector, 1 + 0 * iy, iy, iz) == pytest.approx(expected, abs=1e-8)
    positions = Anodes(resolve(settings)).positions(1 + 0 * iy, expected)
    assert positions == pytest.approx(np.column_stack([iy, iz]) + 0.5)
    assert detector.tpcs[1].high[1] == pytest.approx(expected[:, 0].max() + plane.pitch / 2)


@pytest.mark.parametrize("gap", [1.5, 2.5, 5.5, 10.5])
def test_pads_keep_their_true_places(tmp_path, gap):
    assert_pads_are_where_the_layout_has_them(files_with_gap(tmp_path, gap))


def test_module_2_has_its_pads_true_places(data):
    files = {"properties": "module0.yaml", "layout": "module2_layout.yaml"}
    files = {f"detector.{name}": data / "geometry" / file for name, file in files.items()}
    assert_pads_are_where_the_layout_has_them(files)
    with pytest.raises(InputError, match=r"have gaps.*give detector\.properties"):
        resolve(load_settings(files, {"detector.properties": None, "detector.name": "module0"}))


@pytest.mark.parametrize(("gap", "pixels"), [(1.5, 0), (5.5, 1), (10.5, 3)])
def test_a_track_gives_each_tile_and_the_gap_their_shares(tmp_path, gap, pixels):
    setup = resolve(load_settings(files_with_gap(tmp_path, gap), {"transport.lifetime": 1e12}))
    transport = Transport(setup.detector, setup.groups, setup.settings.transport)
    (pieces,) = transport(segments(segment((-5, -1.13, 0), (-6, 0.87, 1)))).pieces
    middle = (pieces.start + pieces.end)[:, 0] / 2 / 0.4
    shares = pieces.electrons / pieces.electrons.sum()
    assert shares[middle < 8 - 1e-9].sum() == pytest.approx((1.13 - gap / 20) / 2)
    assert shares[middle > 8 + pixels + 1e-9].sum() == pytest.approx((0.87 - gap / 20) / 2)
    assert pieces.end[-1, 0] == pytest.approx((8 + pixels) * 0.4 + 0.87 - gap / 20)


def test_hits_and_packets_lie_under_their_charge_and_the_gap_has_none(tmp_path):
    files, pads = files_with_gap(tmp_path, 5.5), [(-0.875, 0.2), (0.475, -1.0)]
    rows = [segment((-8, y, z), event=n) for n, (y, z) in enumerate([*pads, (0, 0.2)])]
    source, folder = write_segments(tmp_path / "a.h5", rows), tmp_path / "out" / "a"
    given = {"inputs": source, "output": folder.parent, "device": "cpu", "export.packets": True}
    run_in_process(QUICK | files | given | {"readout.threshold": 15_000})
    hits, summary = read_hits(folder), read_summary(folder)
    assert set(hits["event_id"]) == {0, 1}
    places = np.column_stack([hits["y"], hits["z"]])
    assert places == pytest.approx(np.array(pads)[hits["event_id"]])
    assert summary["lost_hits"]["no_channel"] > 0
    electrons = summary["electrons"]
    assert electrons["outside"] == 0
    assert electrons["induced"] == pytest.approx(electrons["arrived"], rel=1e-3)
    assert recorded_detector(folder / "hits.h5").planes[0].gaps[0][0].width == 0.55
    with h5py.File(folder / "packets.h5") as file:
        packets = file["packets"][file["hit_rows"][:] >= 0]
    addresses = packets[["io_group", "io_channel", "chip_id", "channel_id"]].tolist()
    assert np.array([decoder(files)(*each)[1:] for each in addresses]) == pytest.approx(places)


def test_the_keys_of_per_channel_files_do_not_count_the_gap(tmp_path):
    np.savez(tmp_path / "t.npz", keys=[16 * 8 + 3, 256], values=[900.0, 800.0], default=7000)
    settings = files_with_gap(tmp_path, 5.5) | {"readout.thresholds_file": tmp_path / "t.npz"}
    files = resolve(load_settings(settings)).files
    thresholds, status = (a.reshape(4, 17, 16) for a in (files.values["threshold"], files.status))
    assert np.argwhere(thresholds < 1000).tolist() == [[0, 9, 3], [1, 0, 0]]
    assert np.unique(np.argwhere(status == Status.NO_CHANNEL)[:, 1]).tolist() == [8]
