"""The light stage in the workflow, and the light in `packets.h5`."""

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

from tests.larnd import small_files
from tests.support import segment, write_segments
from tests.workflow.support import plan_of, run, stages
from tred_stages import InputError, Simulation, read_light
from tred_stages.plots.light import draw_light
from tred_stages.plots.report.page import write_report
from tred_stages.plots.scene import ResultView
from tred_stages.plots.show import show_event

PERIOD = 1.2e6  # µs from spill to spill
LIGHT = {
    "n_op_channel": 192,
    "light_gain": -7,
    "light_trig_mode": 1,
    "light_trig_threshold": -300,
    "light_trig_window": [0.16, 1.6],
    "light_digit_sample_spacing": 0.016,
    "light_nbit": 14,
}
ROWS = [
    segment((-5, 0, 50), (-5, 1, 51), energy=30.0, event=4, t0=2 * PERIOD + 0.52),
    segment((-1, 0, 0), (1, 0, 1), energy=20.0, event=1, t0=PERIOD + 0.3),  # across a cathode
    segment((90, 0, 0), energy=3.0, event=7, t0=3 * PERIOD),  # in no TPC
    segment((5, 1, 49), energy=9.0, event=1, t0=PERIOD + 0.1),
]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """The settings of a finished run of two small modules."""
    folder = tmp_path_factory.mktemp("light")
    settings = small_files(folder, LIGHT) | {"response.ticks": 200, "response.pixels": 3}
    settings |= {"inputs": [write_segments(folder / "a.h5", ROWS)], "output": folder / "out"}
    settings |= {"device": "cpu", "light.enabled": True, "export.packets": True}
    run(settings)
    return settings


def same(one, other):
    return all(np.array_equal(one[name], other[name]) for name in vars(one))


def test_light_and_charge_rerun_nothing_of_each_other(base):
    run(base)
    path = base["output"] / "a/light.h5"
    before = path.stat().st_mtime_ns
    assert stages(run(base, {"readout.threshold": 9000})) == {"readout", "collect", "packets"}
    assert path.stat().st_mtime_ns == before
    again = run(base, {"readout.threshold": 9000, "light.gain": -3})
    assert stages(again) == {"light", "collect_light", "packets"}


@pytest.mark.parametrize(
    ("change", "reruns"),
    [
        ({"transport.lifetime": 900}, False),
        ({"response.ticks": 300}, False),
        ({"transport.birks_k": 0.05}, True),
        ({"transport.field": 0.4}, True),
        ({"export.events": "separate"}, True),
        ({"seed": 1}, True),
    ],
)
def test_the_lights_key_follows_what_makes_photons(base, change, reruns):
    def key(*more):
        return next(job.key for job in plan_of(base, *more).jobs.values() if job.stage == "light")

    assert (key(change) != key()) == reruns


def test_new_hits_without_light_remove_the_old_light(base):
    run(base)
    run(base, {"light.enabled": False, "readout.threshold": 9000})
    with pytest.raises(InputError, match=r"only with light\.enabled"):
        read_light(base["output"] / "a")


def test_shards_memory_and_python_give_the_same_light(base):
    run(base)
    whole = read_light(base["output"] / "a")
    assert list(whole.events["event_id"]) == [1, 4, 7]
    assert whole.triggers["t"] == approx(PERIOD * np.array([1, 2, 3]))
    assert whole.waveforms.shape == (3, 192, 110)
    assert list(whole.photoelectrons.any(1)) == [True, True, False]
    assert same(Simulation(base).run(base["inputs"][0]).light, whole)
    run(base, {"shards": 4, "memory_gb": 1})
    assert same(read_light(base["output"] / "a"), whole)
    one = read_light(base["output"] / "a", event=4)
    assert np.array_equal(one.waveforms, whole.waveforms[1:2])


def test_packets_hold_the_light_of_each_segment_and_spill(base):
    run(base)
    light = read_light(base["output"] / "a")
    with h5py.File(base["output"] / "a/packets.h5") as file:
        means, rows = file["light_dat/light_dat_allmodules"][:], file["segments"][:]
        triggers, packets = file["light_trig"][:], file["packets"][:]
        assert np.array_equal(file["light_wvfm"][:], light.waveforms)
        assert "light.table_order: bottom_up" in file.attrs["ndlar_flow"]
    assert (means["segment_id"] == rows["segment_id"][:, None]).all()
    lit_tpcs = means["n_photons_det"].reshape(4, 4, 48).any(2)
    assert [list(np.flatnonzero(row)) for row in lit_tpcs] == [[2], [0, 1], [], [3]]
    for event, expected in zip(light.events, light.photoelectrons, strict=True):
        own = rows["event_id"] == event["event_id"]
        assert means["n_photons_det"][own].sum(0) == approx(expected, rel=1e-5)
        assert rows["n_photons"][own].sum() == approx(event["photons"])
    assert (triggers["op_channel"] == np.arange(192)).all()
    assert triggers["ts_s"] == approx([1.2, 2.4, 3.6])
    assert list(triggers["ts_sync"]) == [2_000_000, 4_000_000, 6_000_000]
    assert list(packets["timestamp"][packets["packet_type"] == 7]) == list(triggers["ts_sync"])


def test_a_threshold_trigger_goes_to_the_io_groups_of_its_module(base):
    run(base, {"light.trigger": "threshold", "light.window": [0.16, 9.6]})
    light = read_light(base["output"] / "a")
    with h5py.File(base["output"] / "a/packets.h5") as file:
        triggers, packets = file["light_trig"][:], file["packets"][:]
        first = file["light_dat/light_dat_allmodules"][0, 96:144]["t0_det"]
    assert light.triggers[["event_id", "module"]].tolist() == [(1, 1), (1, 0), (4, 1)]
    assert list(triggers["op_channel"][:, 0]) == [96, 0, 96]
    assert triggers["ts_s"] * 1e6 == approx(light.triggers["t"], abs=1e-6)
    fired = packets[packets["packet_type"] == 7]
    assert list(fired["io_group"]) == [7, 5, 1, 2, 7, 5]
    assert list(fired["timestamp"][::2]) == list(triggers["ts_sync"])
    assert list(triggers["ts_sync"]) == [2_000_001, 2_000_003, 4_000_005]
    assert first == approx(0.53, abs=0.015)


def test_a_large_detector_stores_the_same_cells_of_light_dat(base, monkeypatch):
    def means(sources):
        run(base, {"export.sources": sources})
        with h5py.File(base["output"] / "a/packets.h5") as file:
            return file["light_dat/light_dat_allmodules"][:]

    dense = means(3)
    monkeypatch.setattr("tred_stages.results.light_packets._MOST_DENSE_CHANNELS", 100)
    assert np.array_equal(means(4), dense)


@pytest.mark.parametrize("trigger", ["beam", "threshold"])
def test_the_display_shows_the_lit_wall_and_each_tpcs_waveform(base, trigger):
    run(base, {"light.trigger": trigger})
    light, figure = read_light(base["output"] / "a", event=1), Figure()
    draw_light(figure, light)
    sipms, waveforms = figure.axes[:2]
    assert [label.get_text() for label in sipms.get_xticklabels()] == ["0", "1", "3"]
    # The deposit in TPC 3 lies below the middle of its module in z, and so lights the left wall.
    places, means = sipms.collections[2].get_offsets(), sipms.collections[2].get_array()
    assert means[places[:, 0] < 2].sum() > 1.1 * means[places[:, 0] > 2].sum()
    assert [line.get_label() for line in waveforms.lines] == ["TPC 0", "TPC 1", "TPC 3"]
    of_tpc_3 = light.waveforms[0, -48:]  # which shines first, and has the last channels
    assert np.array_equal(waveforms.lines[2].get_ydata(), of_tpc_3.sum(0))


def test_the_picture_and_the_report_hold_the_light_only_if_the_run_has_it(base, tmp_path):
    folder = base["output"] / "a"
    run(base)
    light, page = read_light(folder), write_report(folder).read_text()
    share = light.photoelectrons.sum() / light.events["photons"].sum()
    assert f"{share:.2%} of the photons become photoelectrons. Triggers: 3." in page
    assert "<td>light</td>" in page
    show_event(folder, 7, tmp_path / "dark.svg")
    assert "makes no light" in (tmp_path / "dark.svg").read_text()
    run(base, {"light.enabled": False})
    assert not ResultView(folder).has_light
