import re

import numpy as np
import pytest
import torch
from scipy.signal import bilinear, lfilter
from typer.testing import CliRunner

from tests.support import QUICK, current_of, run_in_process, segment, simulation, write_segments
from tests.wire_support import PROTODUNE, channel_signal, small_files, split_tree, write_json
from tred_stages import InputError, read_frame, read_frames, read_summary, read_waveforms
from tred_stages.cli.inspection.kinds import describe
from tred_stages.cli.main import app
from tred_stages.convolve.current import Current
from tred_stages.files.reading import read_json
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.wirecell.frame import write_frame
from tred_stages.plots.planes import busiest_window
from tred_stages.readout.wires.adc import WireAdc
from tred_stages.readout.wires.continuous import Regions
from tred_stages.resolve import resolve
from tred_stages.results.window import _background
from tred_stages.settings.load import load_settings

MILLIVOLT = 4096 / 1400  # counts
PEAK = 14 * 1.1365 * 1.602177e-4 * MILLIVOLT  # counts for one sudden electron
BASELINES = (np.array([1003.4, 1003.4, 507.7]) - 200) * MILLIVOLT
WINDOW = "400 samples of 0.5 µs, from 99000000 to 99000200 µs"

# On both faces of the middle anode at once, so that wrapped wires add; saturating; early; late.
ROWS = [
    segment((20, 3, 3), (22, 17, 16), energy=40, event=5),
    segment((-20, 17, 3), (-22, 3, 16), energy=40, event=5),
    segment((55, 10, 10), energy=150, event=5, t0=-300),
    segment((10, 9, 9), event=2, t0=99e6),
    segment((10, 9, 9), event=2, t0=0),
    segment((500, 0, 0), event=9),
]


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    path = write_segments(folder / "a.h5", ROWS)
    return small_files(folder, (-60, 0, 60)) | {"inputs": [path], "cache.dir": folder / "cache"}


@pytest.fixture(scope="module")
def noisy(three, tmp_path_factory):
    output = tmp_path_factory.mktemp("noisy")
    run_in_process(three, {"output": output})
    return output / "a"


def spectra(**changes):
    """Flat up to 0.25 MHz. Long wires are twice as noisy as those of no length."""
    common = {"period": 500.0, "nsamples": 6000, "gain": 2.243047e-12, "shaping": 2200.0}
    common |= {"const": 3e-8, "freqs": [0, 2.4e-4, 2.6e-4, 1e-3]}
    return [
        common | {"plane": view, "wirelen": length, "amps": [amp, amp, 0, 0]} | changes
        for view in range(3)
        for length, amp in ((0.0, 1e-7), (400.0, 2e-7))
    ]


def noise_of(settings, row, samples=200_000):
    adc = WireAdc(resolve(load_settings(settings)).digitiser, 0, "a")
    zero = torch.zeros(1, dtype=torch.int64)
    return adc(zero, zero + row, zero, torch.zeros(1, samples))[0].double().numpy()


@pytest.mark.parametrize("tick", [0.1, 0.25, 0.5])
def test_a_noiseless_frame_is_the_digitised_sum_over_each_channels_wires(three, tmp_path, tick):
    settings = {"readout.noise": False, "continuous.floor": 0, "response.tick": tick}
    run_in_process(three, settings, {"output": tmp_path})
    frame, waves = read_frame(tmp_path / "a", 5), read_waveforms(tmp_path / "a", 5)
    assert {*waves["tpc"][waves["channel"] == 1003]} == {1, 2}
    ticks, count = round(0.5 / tick), frame.adc.shape[1]
    fine = [channel_signal(waves, c, frame.sample0 * ticks, count * ticks) for c in frame.channel]
    fine = np.reshape(fine, (-1, count, ticks))
    current = (fine[..., ticks // 2] + fine[..., (ticks - 1) // 2]) / 2 / tick
    # A sudden electron's pulse is 2.7918 µs wide: its area over its height.
    expected = (BASELINES[frame.plane, None] + current * 2.7918 * PEAK).clip(0, 4095)
    assert (frame.adc.min(), frame.adc.max(), frame.sample0 < 0) == (0, 4095, True)
    assert np.abs(frame.adc - expected).max() < 0.6


def test_the_ledger_follows_the_collection_planes(noisy):
    summary = read_summary(noisy)
    electrons = summary["electrons"]
    for name in ("rasterized", "induced", "in_hits"):
        assert electrons[name] == pytest.approx(electrons["arrived"], rel=1e-3)
    assert summary["regions"] == read_frames(noisy).events["regions"].sum()
    assert sorted(path.name for path in noisy.iterdir()) == ["frames.h5", "summary.json"]


def test_overlapping_windows_agree_and_have_noise_everywhere(noisy):
    whole, part = read_frame(noisy, 5, -500, 500), read_frame(noisy, 5, 110.5, 700, anode=1)
    assert np.array_equal(whole.adc[whole.anode == 1, 1221:], part.adc[:, :779])
    assert part.times[0] == 110.75
    for view, plane in enumerate(read_frame(noisy, 2, 50e6, 50e6 + 500).planes()):
        assert plane.adc.mean() == pytest.approx(BASELINES[view], abs=0.1)
        assert plane.adc.std(1) == pytest.approx((550, 550, 500)[view] * PEAK, rel=0.1)
        assert abs(np.corrcoef(plane.adc)[0, 1:]).max() < 0.15


@pytest.mark.parametrize("coloured", [False, True])
def test_regions_hold_the_noise_that_is_rendered_around_them(three, tmp_path, coloured):
    noise = (
        {"continuous.noise_file": write_json(tmp_path / "n.json", spectra())} if coloured else {}
    )
    # With next to no gain, a region is noise alone.
    quiet = {"floor": 0, "post_gain": 1e-12, "white_noise": 5e14}
    run_in_process(three, {"continuous": quiet, "output": tmp_path}, noise)
    frames = read_frames(tmp_path / "a")
    regions = next(frames.regions(5))[::7]
    rows = np.searchsorted(frames.digitiser.channels["channel"], regions["channel"])
    first, count = int(regions["sample0"].min()) - 5, int(np.ptp(regions["sample0"])) + 80
    around = _background(frames, 5, rows, first, count)
    columns = regions["sample0"][:, None] - first + np.arange(64)
    assert around.std(1).min() > 1
    assert np.array_equal(np.take_along_axis(around, columns, 1), regions["adc"])


def test_noise_has_the_spectrum_of_its_file_for_the_wires_length(small, tmp_path):
    path = write_json(tmp_path / "n.json", spectra())
    # Row 48 is a collection wire of 20 cm, half way between the file's lengths.
    noise = noise_of(small | {"continuous.noise_file": path}, 48, 6000 * 40) / MILLIVOLT
    amplitude = np.abs(np.fft.rfft(noise.reshape(40, 6000))).mean(0)
    rounding = np.sqrt(np.pi / 4 * 6000 / 12) / MILLIVOLT
    assert amplitude[30:600].mean() == pytest.approx(np.linalg.norm([150, 30, rounding]), rel=0.02)
    assert amplitude[900:].mean() == pytest.approx(np.hypot(30, rounding), rel=0.02)


@pytest.mark.parametrize(("width", "taps"), [(0.2, 129), (0.01, 257), (1e-4, 4097)])
def test_narrow_spectra_get_longer_filters_that_keep_their_power(small, tmp_path, width, taps):
    # A triangle that falls from 100 mV to 0 at `width` MHz. Its mean square is a third.
    tree = spectra(freqs=[0, width / 1000], amps=[1e-7, 0], const=0)
    setup = resolve(
        load_settings(small, {"continuous.noise_file": write_json(tmp_path / "n.json", tree)})
    )
    expected = 100 * np.sqrt(4 / np.pi / 6000 * width / 3) * MILLIVOLT
    kept = np.linalg.norm(setup.digitiser.filters, axis=1) / expected
    assert setup.digitiser.filters.shape[1] == taps
    if taps < 4097:
        assert (kept, setup.notices) == (pytest.approx(1, rel=0.01), ())
    else:
        stated = re.search(r"costs up to (\d+)% of the r.m.s.", setup.notices[0])
        assert int(stated[1]) == pytest.approx(100 * (1 - kept.min()), abs=1)


@pytest.mark.parametrize(
    ("setting", "text", "kind"),
    [
        ("detector.wires", "# a.gdml\n# channel\ttpc\tplane\twire\tsx\n0\t0\t0\t0\t1\n", "wires"),
        ("continuous.noise_file", "2.0 MHz 3000 Ticks 14.0 mV/fC\nFreq 5.2\n", "noise spectra"),
    ],
)
def test_run_and_inspect_name_wire_cells_text_tables(tmp_path, setting, text, kind):
    (path := tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=f"is a text table of {kind}; give Wire-Cell's") as run:
        resolve(load_settings(PROTODUNE, {setting: path}))
    with pytest.raises(InputError) as inspected:
        describe(path)
    assert str(inspected.value) == str(run.value)


def test_the_default_white_noise_is_as_strong_as_protodunes_spectra(data):
    measured = {"continuous.noise_file": data / "wirecell" / "protodune-noise-spectra-v1.json.bz2"}
    for row in (0, 1000, 2000):
        white = noise_of(PROTODUNE, row).std()
        assert noise_of(PROTODUNE | measured, row).std() == pytest.approx(white, rel=0.1)


@pytest.mark.parametrize(
    "stated", [{"gain": 8.8e-10, "shaping": 1.3}, {"gain": 0}, {"shaping": 2.2}]
)
def test_spectra_of_no_credible_amplifier_keep_their_own_amplitudes(small, tmp_path, stated):
    def setup(gain, /, **changes):
        path = write_json(tmp_path / "n.json", spectra(**changes))
        return resolve(load_settings(small, {"continuous": {"noise_file": path, "gain": gain}}))

    sound, odd = setup(14), setup(7.8, **stated)
    assert odd.digitiser.filters == pytest.approx(sound.digitiser.filters, abs=1e-6)
    (notice,) = odd.notices
    assert notice == f"n.json: {describe(tmp_path / 'n.json').warnings[0]}"
    assert "at its own amplitudes" in notice


def test_icarus_noise_is_as_strong_as_its_file_says(data, small):
    path = data / "wirecell" / "icarus_noise_model_int_TPCEE.json.bz2"
    amplitudes = np.array(read_json(path)[0]["amps"][1:]) * 1e9  # mV, without the pedestal
    given = {"continuous": {"noise_file": path, "period": 0.4}, "response.shaping": 1.3}
    expected = np.linalg.norm(amplitudes) * np.sqrt(4 / np.pi) / 4096 * MILLIVOLT
    assert noise_of(small | given, 0).std() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        (spectra()[:4], "no spectrum for plane 2"),
        (spectra(shaping=1000.0), "shaping time of 1 µs"),
        (spectra(nsamples=0), "positive"),
        (spectra(amps=[1.0]), "not a Wire-Cell file of noise spectra"),
        ([{"wire-delta": 32, "amps": []}], "coherent noise"),
        ({"Store": {}}, "list of spectra"),
    ],
)
def test_wrong_spectra_are_refused(tmp_path, tree, cause):
    with pytest.raises(InputError, match=cause):
        noise_of(PROTODUNE | {"continuous.noise_file": write_json(tmp_path / "n.json", tree)}, 0)


@pytest.mark.parametrize("droop", [None, 100])
def test_a_channel_is_digitised_once_however_the_current_is_cut(three, droop):
    sim = simulation(three)
    chain = sim.chain.sharing(resolve(load_settings(three, {"continuous.droop": droop})))
    current, module = current_of(sim, ROWS), chain.readout(0, "a")
    parts = [current]
    for _ in range(4):
        parts = [half for part in parts for half in Current.halves(part)]
    whole, streamed = module(current)[0], Regions.cat([r for r, _ in module.stream(parts)])
    assert torch.equal(whole.channel, streamed.channel)
    assert torch.equal(whole.adc, streamed.adc)


def test_shards_and_the_python_interface_give_the_same_regions(three, noisy, tmp_path):
    lossless = three | {"cache.step": 0, "output": tmp_path}
    run_in_process(lossless, {"shards": 3})
    frames = read_frames(tmp_path / "a")
    stored = np.concatenate([part for event in (2, 5) for part in frames.regions(event)])
    assert np.array_equal(stored, simulation(three).run(three["inputs"][0]).regions)


def test_gain_and_noise_rerun_the_readout_and_shaping_the_convolution(three, noisy, tmp_path):
    def stages(settings):
        return {job.stage for job in run_in_process(three, {"output": tmp_path}, settings)}

    assert stages({}) == {"collect"}
    assert stages({}) == set()
    assert stages({"continuous.gain": 7.8}) == {"readout", "collect"}
    assert stages({"response.shaping": 2}) == {"response", "convolve", "readout", "collect"}


def test_hits_and_frames_replace_each_other(three, tmp_path):
    run_in_process(three, {"output": tmp_path})
    run_in_process(QUICK, {"inputs": three["inputs"], "output": tmp_path})
    with pytest.raises(InputError, match="hits of a pixel detector"):
        read_frame(tmp_path / "a", 5)
    run_in_process(three, {"output": tmp_path})
    assert not (tmp_path / "a" / "hits.h5").exists()


def test_an_input_that_misses_the_detector_gives_frames_without_regions(small, tmp_path):
    path = write_segments(tmp_path / "a.h5", ROWS[-1:])
    run_in_process(small, {"inputs": [path], "output": tmp_path})
    assert read_summary(tmp_path / "a")["regions"] == len(read_frames(tmp_path / "a").events) == 0


def test_the_command_writes_a_window(noisy, tmp_path):
    options = ["--event", "2", "--start", "99e6", "--stop", "99000200", "-o", tmp_path / "f.npz"]
    assert CliRunner().invoke(app, list(map(str, ["frame", noisy, *options]))).exit_code == 0
    with np.load(tmp_path / "f.npz") as file:
        assert (file["adc"].shape, file["sample0"], file["period"]) == ((384, 400), 198e6, 0.5)
        assert (file["adc"] - file["baseline"][:, None]).max() > 50
    assert describe(tmp_path / "f.npz").lines == {"event 2": f"384 channels × {WINDOW}"}
    assert describe(noisy).lines["regions"] == f"{read_summary(noisy)['regions']:,}"


@pytest.mark.parametrize("name", ["f.npz", "f.tar", "f.tar.bz2", "f.tar.xz"])
def test_the_command_writes_what_wire_cell_reads(noisy, tmp_path, name):
    options = ["--event=2", "--start=99e6", "--stop=99000200", "--anode=1", "--format=wirecell"]
    done = CliRunner().invoke(app, ["frame", str(noisy), *options, "-o", str(tmp_path / name)])
    assert "as frame 2 with the tag orig1" in done.stdout
    assert ("FrameFileSource aborts on" in done.stdout) == name.endswith(".xz")
    file = ArrayFile(tmp_path / name)
    assert file.names == ("frame_orig1_2", "channels_orig1_2", "tickinfo_orig1_2")
    adc, channels, ticks = (file.read(each, 10**6) for each in file.names)
    frame = read_frame(noisy, 2, 99e6, 99000200, 1)
    assert (adc.dtype, channels.dtype, ticks.tolist()) == ("<i2", "<i4", [99e9, 500, 0])
    assert np.array_equal(adc, frame.adc) and np.array_equal(channels, frame.channel)
    assert describe(tmp_path / name).lines == {"frame 2, tag orig1": f"128 channels × {WINDOW}"}


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({}, "has no array 'tickinfo_raw_0'"),
        ({"tickinfo_raw_0": [0, 500]}, "holds 2 numbers, not 3"),
        ({"tickinfo_raw_0": [0, 500, 0]}, r"not \(channels, samples\)"),
    ],
)
def test_inspect_names_what_a_frame_lacks(tmp_path, arrays, cause):
    np.savez(tmp_path / "f.npz", frame_raw_0=np.zeros(5), **arrays)
    with pytest.raises(InputError, match=cause):
        describe(tmp_path / "f.npz")


def test_what_wire_cells_numbers_cannot_hold_is_not_wrapped_in_silence(tmp_path):
    adc, path = np.full((1, 2), 40_000, np.uint16), tmp_path / "f.npz"
    assert write_frame(path, adc, np.array([1]), 0, 0.5, "orig", 2**31 + 3) == 3
    assert ArrayFile(path).read("frame_orig_3", 2).tolist() == [[40_000, 40_000]]
    with pytest.raises(InputError, match="channel numbers"):
        write_frame(path, adc, np.array([2**31]), 0, 0.5, "orig", 0)
    with pytest.raises(InputError, match="must end in"):
        write_frame(tmp_path / "f.h5", adc, np.array([1]), 0, 0.5, "orig", 0)


def test_droop_is_a_high_pass_before_the_adc_in_any_window(three, tmp_path):
    # The same wires twice, with a gap between their regions, and a deposit that saturates.
    rows = [segment((20, 3, 3), (22, 9, 8), energy=20, t0=t0) for t0 in (0, 300, 350)]
    path = write_segments(tmp_path / "a.h5", [*rows, segment((25, 10, 10), energy=200)])
    given = {"inputs": [path], "output": tmp_path, "readout.noise": False, "response.tick": 0.5}
    run_in_process(three, given, {"continuous": {"droop": 200, "floor": 1e-3}})
    frame, waves = read_frame(tmp_path / "a", 0, 0, 1000, 1), read_waveforms(tmp_path / "a", 0)
    signal = (
        np.array([channel_signal(waves, c, 0, 2000) for c in frame.channel]) * 2 * 2.7918 * PEAK
    )
    passed = lfilter(*bilinear([200, 0], [200, 1], fs=2), signal)
    assert frame.adc.max() == 4095 and passed[:, 1500].min() < -2
    assert np.abs(frame.adc - (BASELINES[frame.plane, None] + passed).clip(0, 4095)).max() < 0.6

    run_in_process(three, given, {"continuous.droop": 200, "readout.noise": True})
    whole, late = (read_frame(tmp_path / "a", 0, start, 1000, 1) for start in (0, 333))
    assert np.array_equal(whole.adc[:, 666:], late.adc)


def test_each_part_of_a_split_anode_has_the_channels_that_they_share(small, tmp_path):
    path = write_segments(tmp_path / "a.h5", [segment((20, 5, 5), energy=10)])
    wires = {"detector.wires": write_json(tmp_path / "w.json", split_tree()), "response.tick": 0.5}
    run_in_process(small, wires, {"inputs": [path], "output": tmp_path})
    for anode in (7, 8):
        frame = read_frame(tmp_path / "a", 0, anode=anode)
        assert [len(plane.channel) for plane in frame.planes()] == [24, 24, 20]
        assert {*frame.anode} == {anode}
    assert busiest_window(read_frames(tmp_path / "a"), 0).anode == 8


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((9,), "left no signal"),
        ((2,), "holds at most"),
        ((5, 10, 10), "no window"),
        ((5, 0, float("inf")), "no window"),
        ((5, 0, 10, 7), "no anode 7"),
    ],
)
def test_an_impossible_frame_is_refused(noisy, arguments, cause):
    with pytest.raises(InputError, match=cause):
        read_frame(noisy, *arguments)
