"""Geometry and channel files as ndlar_flow and the prototypes' groups write them."""

import json

import numpy as np
import pytest

from tests.larnd import real_files, small_files, small_layout, small_properties
from tred_stages.cli.inspection.kinds import describe
from tred_stages.detector.pixels import Status
from tred_stages.errors import InputError
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

# Each tile on its own four io channels: 1 to 4, or 5 to 8.
WIRING = {
    "tile_chip_to_io": {
        tile: {11: io, 12: io + 1} for tile, io in {1: 1001, 2: 1005, 3: 2001, 4: 2005}.items()
    }
}


def switched_off(folder, listed, layout=WIRING):
    """The TPC, row of tiles and column of chips of the pixels, their count, and the notices."""
    (folder / "bad.json").write_text(json.dumps(listed))
    settings = small_files(folder, layout=layout)
    files = resolve(
        load_settings(settings, {"readout.bad_channels_file": folder / "bad.json"})
    ).files
    off = np.argwhere(files.status.reshape(4, 16, 16) == Status.BAD_CHANNEL)
    return np.unique(off // (1, 8, 8), axis=0).tolist(), len(off), files.notices


@pytest.mark.parametrize("io_channel", [5, 6, 7, 8])
def test_a_chip_is_found_on_any_io_channel_of_its_tile(tmp_path, io_channel):
    assert switched_off(tmp_path, {f"7-{io_channel}-12": [0, 9]}) == ([[2, 1, 1]], 2, ())


def test_tiles_that_share_four_io_channels_keep_their_own(tmp_path):
    chips, count, (notice,) = switched_off(tmp_path, {"1-2-11": [0], "1-3-11": [0]}, {})
    assert (chips, count) == ([[0, 1, 0]], 1)
    assert "1 of its 2 bad channels read no pixel" in notice


def test_a_list_switches_off_whole_chips(tmp_path):
    chips, count, (notice,) = switched_off(tmp_path, ["1-6-11", "1-6-13"])
    assert (chips, count) == ([[0, 1, 0]], 64)
    assert "1 of its 2 bad chips read no pixel" in notice
    assert "bad channels" in describe(tmp_path / "bad.json").kind
    assert switched_off(tmp_path, []) == ([], 0, ())


def test_all_of_the_2x2s_disabled_channels_are_found(data):
    path = data / "geometry/2025/disabled_channels_excerpt.json"
    setup = resolve(load_settings(real_files(data, "2x2"), {"readout.bad_channels_file": path}))
    assert (setup.files.status == Status.BAD_CHANNEL).sum() == 69


def test_tiles_that_are_only_in_the_index_are_passed_over(tmp_path):
    index = small_layout()["tile_indeces"] | {9: [2, 3]}
    expected = resolve(load_settings(small_files(tmp_path))).detector
    settings = small_files(tmp_path, layout={"tile_indeces": index})
    assert resolve(load_settings(settings)).detector == expected


def test_the_single_tile_layout_of_2021_is_the_singlecube(data):
    layout = {"detector.layout": data / "geometry/single_tile_layout-2.0.1.yaml"}
    detector = resolve(load_settings(real_files(data, "singlecube"), layout)).detector
    assert [plane.shape for plane in detector.planes] == [(70, 70)]


def test_each_module_may_have_its_own_tile_map(tmp_path):
    right, wrong = small_properties()["tile_map"], [[[2, 1]], [[3, 4]]]

    def notices(*maps):
        return resolve(load_settings(small_files(tmp_path, {"tile_map": list(maps)}))).notices

    assert notices(right, right) == ()
    assert "for 2 of 4 tiles" in notices(right, wrong)[0]
    with pytest.raises(InputError, match="tile_map: lists 3 values"):
        notices(right, right, right)
