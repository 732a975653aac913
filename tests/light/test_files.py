"""larnd-sim's light files: what is read, and what is refused."""

import tracemalloc

import numpy as np
import pytest
from pytest import approx

from tests.larnd import small_files
from tests.light_support import chain_of, saved, table
from tred_stages import InputError
from tred_stages.formats.larndsim import light_table
from tred_stages.formats.larndsim.light_table import TableFile
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings


def setup_of(*settings):
    return resolve(load_settings({"light.enabled": True}, *settings))


def with_properties(folder, **entries):
    return small_files(folder, {"n_op_channel": 192, "light_trig_mode": 1} | entries)


def test_a_large_table_is_unpacked_once_and_in_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(light_table, "_SLICE_BYTES", 2**17)
    entries = table((8, 8, 8, 48), bins=100)
    entries["vis"] = np.arange(512).reshape(8, 8, 8, 1) * 1e-5
    path, voxels = saved(tmp_path / "a.npz", entries), np.array([0, 77, 511])
    tracemalloc.start()
    read = TableFile(path, tmp_path).read(voxels)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < entries.nbytes / 5
    assert read.visibility[:, 0] == approx([1e-5, 77e-5, 511e-5])  # A zero becomes the least.
    monkeypatch.delattr(TableFile, "_unpack")
    assert np.array_equal(TableFile(path, tmp_path).read(voxels).visibility, read.visibility)


def test_an_old_table_of_counts_in_half_precision_gives_its_mean_delays(tmp_path):
    entries = np.zeros((1, 1, 1, 2), [("vis", "f2"), ("t0", "f2"), ("time_dist", "u2", (9,))])
    entries[0, 0, 0] = [(0.25, 2, [0, 0, 30, 0, 0, 0, 10, 0, 0]), (0, np.nan, [0] * 9)]
    read = TableFile(saved(tmp_path / "a.npz", entries), tmp_path).read(np.array([0]))
    assert read.mean.tolist() == [[3, 0]]
    assert read.profile.sum(-1).tolist() == [[40, 1]]


def spoilt(field, value):
    entries = table()
    entries[field][1, 2, 1, 7] = value
    return entries


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (np.array([{"vis": 1}], object), "pickles are never loaded"),
        (np.zeros((2, 2, 2, 48)), "has no field 'vis'"),
        (table((2, 3, 48)), "not \\[i, j, k, channel\\]"),
        (table((2, 3, 2, 96)), "has 96 channels, but a TPC of '2x2' has 48"),
        (np.asfortranarray(table()), "Fortran order"),
        (table(vis=0), "all its visibilities are 0"),
        (spoilt("vis", np.nan), "'vis' holds a value"),
        (spoilt("time_dist", -1), "'time_dist' holds a value"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, entries, cause):
    with pytest.raises(InputError, match=cause):
        system = chain_of({"light.table": saved(tmp_path / "a.npz", entries)}).system
        system.modules[0].table.read(np.array([0]))


def test_a_truncated_table_is_refused(tmp_path):
    path = saved(tmp_path / "a.npz", table())
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"not a whole \.npz"):
        chain_of({"light.table": path})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"detector.name": "singlecube"}, "no light detectors are known for 'singlecube'"),
        ({"detector.name": "protodune-sp"}, "no light detectors are known"),
        ({"detector.boxes": [dict.fromkeys("xyz", (0, 9))], "detector.pitch": 1}, "detector.boxes"),
        ({"light.gain": [-1] * 11}, "light.gain: lists 11 values, but there are 8400 channels"),
        ({"light.gain": 7}, "light.gain"),
        ({"light.window": [0, 0.01]}, "light.window"),
        ({"light.table": "absent.npz"}, "absent.npz"),
        ({"light.impulse_file": __file__}, "not a whole"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(settings)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"n_op_channel": None}, "has no light detectors"),
        ({"n_op_channel": 100}, "n_op_channel: 100 channels"),
        ({"light_trig_mode": 0}, "light.threshold: lists 0 values"),
        ({"tpc_to_op_channel": [[1, 0]]}, "tpc_to_op_channel"),
        ({"light_digit_sample_spacing": 0.0125}, "whole number of ns"),
        ({"tau_t": "slow"}, "tau_t"),
    ],
)
def test_bad_properties_are_refused(tmp_path, entries, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(with_properties(tmp_path, **entries))


def test_an_impulse_that_the_properties_name_is_found_or_missed_aloud(tmp_path):
    settings = with_properties(tmp_path, sipm_response_model=1, impulse_model="bin/impulse.npy")
    assert any("light.impulse_file" in text for text in setup_of(settings).notices)
    assert setup_of(settings).light.impulse.sum() == approx(1, abs=1e-3)
    (tmp_path / "bin").mkdir()
    saved(tmp_path / "bin/impulse.npy", np.array([0, 1, 0]))
    triangle = 1 - np.abs(np.arange(21) - 10) / 10  # Its steps are 10 ns unless the file says.
    assert setup_of(settings).light.impulse == approx(triangle / 10)


def test_light_settings_without_light_get_a_notice():
    notices = resolve(load_settings({"light.gain": -3})).notices
    assert notices == ("light.gain: no effect without light.enabled",)
    assert resolve(load_settings("larnd-sim-today")).notices == ()


@pytest.mark.parametrize(
    ("properties", "layout", "channels"),
    [
        ("2025/2x2.yaml", "2025/multi_tile_layout-2.4.16_v4.yaml", 384),
        ("2025/fsd.yaml", "2025/multi_tile_layout-3.0.40_fsd_v2.yaml", 240),
        ("2025/ndlar-module.yaml", "multi_tile_layout-3.0.40_NDLArModule_v2.yaml", 6720),
    ],
)
def test_the_channels_of_later_geometry_files_follow_larnd_sims_tpcs(
    data, properties, layout, channels
):
    files = {"properties": data / "geometry" / properties, "layout": data / "geometry" / layout}
    setup = setup_of({"detector": files})
    assert len(setup.light.channels) == channels
    assert setup.detector.larnd_tpcs[setup.light.channels["tpc"][0]] == 0


def test_todays_conventions_put_the_sipms_where_ndlar_flow_has_them(data):
    # ndlar_flow of December 2026: `sipm_abs_pos` of the ADC inputs that read these channels.
    theirs = {
        0: (63.94, -60.07, 64.99),
        23: (63.94, 60.07, 64.99),
        24: (63.94, -60.07, 2.01),
        48: (3.06, -60.07, 2.01),
        72: (3.06, -60.07, 64.99),
        383: (-63.94, 60.07, -2.01),
    }
    folder = data / "geometry/2025"
    files = {
        "properties": folder / "2x2.yaml",
        "layout": folder / "multi_tile_layout-2.4.16_v4.yaml",
    }
    settings = load_settings("larnd-sim-today", {"detector": files, "light.enabled": True})
    channels = resolve(settings).light.channels[["x", "y", "z"]]
    for channel, position in theirs.items():
        assert channels[channel].tolist() == approx(position, abs=1)
