import numpy as np
import pytest
import yaml

from tests.larnd import REAL, decoder, real_files, small_files, small_layout
from tred_stages.detector.model import Electronics, Medium
from tred_stages.detector.presets import preset
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import channel_map
from tred_stages.resolve.detector import build_detector
from tred_stages.settings.load import load_settings


def detector_of(*settings):
    return build_detector(load_settings(*settings).detector)


def channels_of(*settings):
    return channel_map(load_settings(*settings).detector)


@pytest.mark.parametrize("name", REAL)
def test_a_preset_equals_the_files_that_it_stands_for(data, name):
    files = real_files(data, name)
    assert detector_of(files).tpcs == preset(name).tpcs
    alone = {"detector.name": name, "detector.layout": files["detector.layout"]}
    assert detector_of(alone) == preset(name)
    assert channels_of(alone).groups == channels_of(files).groups


@pytest.mark.parametrize("name", REAL)
def test_a_channel_decodes_to_the_centre_of_its_pixel(data, name):
    files = real_files(data, name)
    channels, decode, random = channels_of(files), decoder(files), np.random.default_rng(0)
    for number, tpc in enumerate(preset(name).tpcs):
        plane, addresses = tpc.planes[0], channels.of(number)
        pixels = random.permutation(np.argwhere(addresses["io_group"][::3, ::3]))[:200] * 3
        found = np.array([decode(*addresses[iy, iz].tolist()) for iy, iz in pixels])
        np.testing.assert_allclose(found[:, 0], tpc.anode, atol=1e-9)
        np.testing.assert_allclose(found[:, 1:], plane.origin + (pixels + 0.5) * plane.pitch)


def test_only_the_ndlar_and_fsd_files_contradict_themselves(data):
    notices = {name: detector_of(real_files(data, name)).notices for name in REAL}
    for name, wrong in (("ndlar", 36), ("fsd", 40)):
        cathode, tiles = notices.pop(name)
        assert "50.4 cm reaches past the cathode" in cathode
        assert f"for {wrong} of 40 tiles" in tiles
    assert not any(notices.values())


def test_pixels_of_chips_off_the_network_have_no_channel(data):
    channels = channels_of(real_files(data, "module0"))
    assert [(channels.of(tpc)["io_group"] == 0).sum() for tpc in (0, 1)] == [0, 15 * 49]
    assert channels_of() is None


def test_the_map_has_each_modules_groups_and_turned_tiles(tmp_path):
    channels = channels_of(small_files(tmp_path))
    pixels = np.array([(0, 1, 9), (0, 15, 0), (2, 1, 9), (3, 0, 0)])
    addresses = channels.at(*pixels.T)
    assert addresses.tolist() == [(1, 1, 12, 9), (1, 2, 11, 0), (7, 1, 12, 9), (5, 3, 12, 7)]
    np.testing.assert_array_equal(channels.pixels(addresses), pixels)


def test_values_and_layouts_may_differ_by_module(tmp_path):
    given = {"lifetime": [1e3, "5.0e3"], "e_field": [0.25], "long_diff": 6e-6, "V_CM": 300}
    given |= {"v_cm": None}
    given |= {"larpix_gain": [2e-3, 5e-3], "adc_hold_delay": 10, "drift_length": [10, 8]}
    settings = small_files(tmp_path, given)
    (tmp_path / "fine.yaml").write_text(yaml.safe_dump(small_layout(pitch=3.0)))
    settings["detector.layout"] = [settings["detector.layout"], tmp_path / "fine.yaml"]
    first, _, _, last = detector_of(settings).tpcs
    assert (first.low, first.high, first.drift) == ((-10, -3.2, -3.2), (0, 3.2, 3.2), -1)
    assert (last.low, last.high, last.drift) == ((2, -2.4, 47.6), (10, 2.4, 52.4), 1)
    assert first.medium == Medium(field=0.25, lifetime=1000, longitudinal_diffusion=6)
    assert last.medium == Medium(field=0.25, lifetime=5000, longitudinal_diffusion=6)
    assert last.electronics == Electronics(gain=5, v_cm=300, hold_cycles=13)


def test_modules_that_overlap_slightly_share_no_argon(tmp_path):
    detector = detector_of(small_files(tmp_path, {"tpc_offsets": [[0, 0, 0], [19.2, 0, 0]]}))
    spans = [(tpc.low[0], tpc.high[0]) for tpc in detector.tpcs]
    assert spans == [(-9.6, 0), (0, 9.6), (9.6, 19.2), (19.2, 28.8)]
    assert "moved 0.4 cm" in detector.notices[0]


def test_old_layouts_name_the_module_before_the_anode(tmp_path):
    old = {tile: [1, *indices] for tile, indices in small_layout()["tile_indeces"].items()}
    detector = detector_of(small_files(tmp_path, layout={"tile_indeces": old}))
    assert detector == detector_of(small_files(tmp_path))


def tiles_with(name, tile, value):
    return {name: small_layout()[name] | {tile: value}}


@pytest.mark.parametrize(
    ("properties", "layout", "notice"),
    [
        ({"lifetme": 100}, {}, "did you mean 'lifetime'"),
        ({"clock_cycle": 0.2}, {}, "readout.clock"),
        ({"lar_density": 1.4}, {}, "fixed at 1.38"),
        ({"max_radius": 4}, {}, "'max_radius' is not read; the setting"),
        ({"use_pps_rollover": False}, {}, "'use_pps_rollover' is not read"),
        (
            {"light_trig_mode": 0, "light_gain": 3},
            {},
            "'light_trig_mode' is read only with light",
        ),
        ({"tpc_offsets": [[0, 0, 0], [0, 0, 0], [0, 0, 50]]}, {}, "repeats a module's centre"),
        ({"of_next_year": 3}, {}, "'of_next_year' is not read"),
        ({}, {"drift_length": 95}, "10 cm gives way to the 9.5 cm of layout.yaml"),
        ({"module_to_io_groups": {1: [1, 2], 2: [3, 4], 3: [300]}}, {}, "lists 1 modules more"),
        ({"tile_map": [[[2, 1]], [[3, 4]]]}, {}, "2 of 4 tiles"),
        ({}, tiles_with("tile_positions", 2, [-100, 16.6, 0]), "up to 0.3 mm"),
    ],
)
def test_what_is_not_taken_as_written_gets_a_notice(tmp_path, properties, layout, notice):
    (found,) = detector_of(small_files(tmp_path, properties, layout)).notices
    assert notice in found


@pytest.mark.parametrize(
    ("properties", "layout", "message"),
    [
        ({"tpc_offsets": None}, {}, "properties.yaml: no entry 'tpc_offsets'"),
        ({"tpc_offsets": [[0, 0, 0], [0, 0, 5]]}, {}, "modules 1 and 2 overlap"),
        ({"tpc_offsets": [[0, 0, 0], [0, 50]]}, {}, r"tpc_offsets\[1\]"),
        ({"lifetime": [1, 2, 3]}, {}, "lifetime: lists 3 values"),
        ({"lifetime": float("nan")}, {}, "lifetime.*finite"),
        ({"e_field": 500}, {}, "e_field.*not 500"),
        ({"v_ref": 100}, {}, "v_ref: must be above"),
        ({"module_to_io_groups": {1: [1, 2]}}, {}, "no entry for module 2"),
        ({"module_to_io_groups": {1: [1, 2], 2: [3]}}, {}, "lists 1 groups"),
        ({"module_to_io_groups": {1: [1, 2], 2: [2, 3]}}, {}, "group 2 is listed twice"),
        ({"module_to_io_groups": {1: [1, 2], 2: [3, 256]}}, {}, "256 is past"),
        ({"drift_length": None}, {"tile_indeces": {1: [1, 1]}}, "no entry 'drift_length'"),
        ({}, {"drift_length": -1}, "layout.yaml: drift_length"),
        ({}, tiles_with("tile_orientations", 2, [-1, 1, 1]), "anode 1 face both ways"),
        ({}, {"pixel_pitch": None}, "layout.yaml: no entry 'pixel_pitch'"),
        ({}, {"tile_orientations": {}}, "tile_orientations: no entry for tile 1"),
        ({}, tiles_with("tile_indeces", 1, [3, 1]), "1 or 2, not 3"),
        ({}, tiles_with("tile_positions", 2, [-100, 0, 0]), "overlaps another tile"),
        ({}, tiles_with("tile_positions", 2, [-90, 16, 0]), "differ in x"),
        ({}, tiles_with("tile_positions", 2, [-100, 16, 2]), "off the grid"),
        ({}, tiles_with("tile_positions", 2, [-100, 4e6, 4e6]), "pixels, over"),
        ({}, tiles_with("tile_chip_to_io", 2, {11: 1001}), "tile 1 has this chip"),
        ({}, tiles_with("tile_chip_to_io", 2, {11: 1}), "is not io_group"),
        ({}, tiles_with("chip_channel_to_position", 11064, [0, 8]), "channels 0 to 63"),
        ({}, tiles_with("chip_channel_to_position", 13000, [0, 0]), "same position"),
    ],
)
def test_a_bad_file_is_refused_by_entry(tmp_path, properties, layout, message):
    with pytest.raises(InputError, match=message):
        detector_of(small_files(tmp_path, properties, layout))


def test_files_that_do_not_go_together_are_refused(tmp_path):
    files = small_files(tmp_path)
    layout = files["detector.layout"]
    with pytest.raises(InputError, match=r"detector\.layout: needed"):
        detector_of(files, {"detector.layout": None})
    with pytest.raises(InputError, match="lists 3 files, but the detector has 2"):
        detector_of(files, {"detector.layout": [layout] * 3})
    with pytest.raises(
        InputError, match=r"16 × 16 pixels of 0\.4 cm .*, but module 1 of 'module0'"
    ):
        detector_of({"detector.name": "module0", "detector.layout": layout})
    assert "place of the preset '2x2'" in detector_of(files, {"detector.name": "2x2"}).notices[0]


def test_an_edited_layout_is_read_again(tmp_path):
    for pitch in (4.0, 3.0):
        detector = detector_of(small_files(tmp_path, layout=small_layout(pitch)))
        assert detector.planes[0].pitch == pytest.approx(pitch / 10)
