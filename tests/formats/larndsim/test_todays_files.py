"""larnd-sim's files since 2025: either anode may come first, and layouts give the drift length."""

import numpy as np
import pytest
import yaml

from tests.larnd import decoder, real_files, small_files, small_layout
from tests.support import QUICK, simulation
from tred_stages import InputError
from tred_stages.formats.larndsim.geometry import channel_map
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

V4 = "2025/multi_tile_layout-2.4.16_v4.yaml"


def setup_of(*settings):
    return resolve(load_settings(*settings))


def files(data, properties, layout):
    folder = data / "geometry"
    return {"detector.properties": folder / properties, "detector.layout": folder / layout}


def flipped_layout():
    """`small_layout`, with anode 1 at high x."""
    layout = small_layout()
    for name in ("tile_positions", "tile_orientations"):
        layout[name] = {tile: [-x, y, z] for tile, (x, y, z) in layout[name].items()}
    return layout


def test_the_2x2_keeps_our_tpc_numbers_and_decodes_to_its_pixels(data):
    given = files(data, "2025/2x2.yaml", V4)
    setup = setup_of(given)
    assert setup.notices == ()
    low, high = setup.detector.tpcs[:2]
    assert (low.drift, high.drift) == (-1, 1)
    spans = [low.low[0], low.high[0], high.low[0], high.high[0]]
    assert np.subtract(spans, 33.5) == pytest.approx([-30.58975, -0.15875, 0.15875, 30.58975])
    channels, decode = channel_map(setup.settings.detector), decoder(given)
    assert [channels.of(tpc)["io_group"].max() for tpc in range(8)] == [2, 1, 4, 3, 6, 5, 8, 7]
    for number, tpc in enumerate(setup.detector.tpcs):
        plane, addresses = tpc.planes[0], channels.of(number)
        pixels = np.random.default_rng(number).integers(plane.shape, size=(50, 2))
        found = np.array([decode(*addresses[iy, iz].tolist()) for iy, iz in pixels])
        np.testing.assert_allclose(found[:, 0], tpc.anode, atol=1e-9)
        np.testing.assert_allclose(found[:, 1:], plane.origin + (pixels + 0.5) * plane.pitch)


def test_ndlar_runs_with_io_groups_for_modules_that_it_lacks(data):
    layout = real_files(data, "ndlar")["detector.layout"][0]
    setup = setup_of(files(data, "2025/ndlar-module.yaml", layout))
    assert len(setup.detector.tpcs) == 70
    assert channel_map(setup.settings.detector).io_groups == tuple(range(1, 141))
    assert "35 modules more than the 35" in setup.notices[0]


@pytest.mark.filterwarnings("ignore:one_anode_properties.yaml")
def test_one_anode_has_its_argon_where_its_tiles_face(data):
    case = data.parent / "cases"
    given = {f"detector.{n}": case / f"one_anode_{n}.yaml" for n in ("properties", "layout")}
    sim = simulation(QUICK | given | {"detector.name": "ndlar"})
    (tpc,) = sim.setup.detector.tpcs
    assert (tpc.low[0], tpc.anode) == pytest.approx((0.3175, 48.0675))
    assert set(sim.run(case / "one_anode_tracks.csv").hits["event_id"]) == {0}


@pytest.mark.parametrize(("layout", "length"), [({}, 10), ({"drift_length": 95}, 9.5)])
def test_the_drift_length_is_the_layouts_or_half_way_between_the_anodes(tmp_path, layout, length):
    setup = setup_of(small_files(tmp_path, {"drift_length": None}, layout))
    assert [tpc.high[0] - tpc.low[0] for tpc in setup.detector.tpcs] == [length] * 4
    assert setup.notices == ()


def test_keys_follow_each_layouts_order_of_anodes(tmp_path):
    given = small_files(tmp_path)
    (tmp_path / "flipped.yaml").write_text(yaml.safe_dump(flipped_layout()))
    given["detector.layout"] = [given["detector.layout"], tmp_path / "flipped.yaml"]
    keys = 5 + 16 * (3 + 16 * np.arange(4))
    np.savez(tmp_path / "t.npz", keys=keys, values=[1e3, 2e3, 3e3, 4e3], default=9e3)
    setup = setup_of(given, {"readout.thresholds_file": tmp_path / "t.npz"})
    thresholds = setup.files.values["threshold"].reshape(4, 16, 16)
    assert thresholds[:, 3, 5].tolist() == [1e3, 2e3, 4e3, 3e3]
    # The tile_map counts anodes as the layouts do; but ndlar_flow cannot mix the two orders.
    mixed, _ = setup.notices
    assert "flipped.yaml has anode 1 at 10.000 cm" in mixed


def test_a_module_of_one_anode_takes_one_value(tmp_path):
    given = small_files(tmp_path, layout={"tile_indeces": {3: [1, 1], 4: [1, 2]}})
    setup = setup_of(given, {"transport.field": [0.3, 0.4], "response.pad": [0.6, None]})
    assert [(each.field, each.pad) for each in setup.sources] == [(0.3, 0.6), (0.4, 0.8)]


def test_a_preset_says_where_a_layout_has_its_anodes(data):
    setup = setup_of({"detector.name": "module0", "detector.layout": data / "geometry" / V4})
    (notice,) = setup.notices
    assert "-30.590 and 30.590 cm from a module's centre (the preset: -30.431 and 30.431" in notice
    assert (setup.detector.tpcs[0].anode, setup.detector.larnd_tpcs) == (-30.431, [1, 0])


@pytest.mark.parametrize(
    ("pad", "expected"),
    [
        (None, [0.8, 0.8, 0.2 / 0.387975, 0.8]),
        (0.8, [0.8] * 4),
        ([0.6, 0.7, 0.9, None], [0.6, 0.7, 0.9, 0.8]),
    ],
)
def test_the_third_module_of_the_2x2_has_pads_of_2_mm(pad, expected):
    setup = setup_of({"detector.name": "2x2", "response.pad": pad})
    groups = zip(setup.groups, setup.sources, strict=True)
    pads = {plane: source.pad for group, source in groups for plane in group.planes}
    assert [pads[tpc] for tpc in range(8)] == pytest.approx(np.repeat(expected, 2))


def test_a_list_of_pads_must_fit_the_modules():
    with pytest.raises(InputError, match=r"response\.pad: lists 2 values, but .* 4 modules"):
        setup_of({"detector.name": "2x2", "response.pad": [0.6, 0.7]})


def test_values_that_nobody_gave_are_named(tmp_path):
    given = small_files(tmp_path, {"discrimination_threshold": None, "v_ref": None})
    (notice,) = setup_of(given).notices
    assert "are taken: threshold 7000 e, v_ref 1300 mV. Today's" in notice
    assert "takes threshold 5000 e, v_ref 1568 mV" in notice
    assert "threshold" not in setup_of(given, {"readout.threshold": 6000}).notices[0]
    assert setup_of(given, {"readout.threshold": 6000, "readout.v_ref": 1500}).notices == ()
