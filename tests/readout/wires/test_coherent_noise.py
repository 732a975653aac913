import numpy as np
import pytest
import torch

from tests.support import run_in_process, segment, write_segments
from tests.wire_support import write_json
from tred_stages import InputError, read_frame, read_frames
from tred_stages.cli.inspection.kinds import describe
from tred_stages.files.reading import read_json
from tred_stages.readout.wires.compiled_adc import CompiledWireAdc
from tred_stages.resolve import resolve
from tred_stages.results.window import _background
from tred_stages.settings.load import load_settings

MILLIVOLT = 2**16 / 1400  # counts
PEAK = 14 * 1.1365 * 1.602177e-4 * MILLIVOLT  # counts for one sudden electron
ONLY_COHERENT = {"continuous.white_noise": 0, "continuous.bits": 16}


def noise_of(*settings, rows, samples=20_000, event=0):
    """The noise [rows, samples] of the first channels, in counts."""
    digitiser = resolve(load_settings(*settings, ONLY_COHERENT)).digitiser
    row = torch.arange(rows)
    adc = CompiledWireAdc(digitiser, 0, "a")(
        0 * row + event, row, 0 * row, torch.zeros(rows, samples)
    )
    return adc.numpy() - digitiser.channels["baseline"][:rows, None]


def flat_spectrum(millivolts, **fields):
    """White noise of this r.m.s., whose Fourier amplitudes have the mean σ √(π n / 4)."""
    amplitude = millivolts * 1e-9 * np.sqrt(np.pi / 4 * 6000)
    common = {"period": 500.0, "nsamples": 6000, "gain": 2.243047e-12, "shaping": 2200.0}
    return common | {"freqs": [0, 1e-3], "amps": [amplitude] * 2} | fields


def assert_groups(noise, groups):
    """Channels of one group have the same noise, and those of others an independent one."""
    groups = np.asarray(groups)
    assert np.corrcoef(noise) == pytest.approx(1.0 * (groups[:, None] == groups), abs=0.07)


def test_consecutive_channels_share_the_noise_of_the_setting(small):
    given = {"continuous": {"coherent_noise": 300, "coherent_channels": 4}}
    noise = noise_of(small, given, rows=10)
    assert noise.std(1) == pytest.approx(300 * PEAK, rel=0.04)
    assert_groups(noise, np.arange(10) // 4)
    assert_groups([noise[0], noise_of(small, given, rows=1, event=1)[0]], [0, 1])


def test_a_files_spectra_go_to_runs_of_channels_in_turn(small, tmp_path):
    tree = [flat_spectrum(1, **{"wire-delta": 2.0}), flat_spectrum(3, **{"wire-delta": 1})]
    path = write_json(tmp_path / "c.json", tree)
    noise = noise_of(small, {"continuous.coherent_file": path}, rows=6)
    assert noise.std(1) / MILLIVOLT == pytest.approx([1, 1, 3, 1, 1, 3], rel=0.03)
    assert_groups(noise, [0, 0, 1, 2, 2, 3])
    assert describe(path).lines["use"] == "continuous.coherent_file"


def test_a_file_of_groups_says_which_channels_get_each_spectrum(small, tmp_path):
    tree = [flat_spectrum(2, group=7), flat_spectrum(1, group=4)]
    groups = [{"groupID": 4, "channels": [0, 3]}, {"groupID": 7, "channels": [1, 2]}]
    spectra = {"continuous.coherent_file": write_json(tmp_path / "c.json", tree)}
    listed = {"continuous.coherent_groups_file": write_json(tmp_path / "g.json", groups)}
    noise = noise_of(small, spectra, listed, rows=5)
    assert noise.std(1) / MILLIVOLT == pytest.approx([1, 2, 2, 1, 0], rel=0.03)
    assert_groups(noise[:4], [4, 7, 7, 4])
    (notice,) = resolve(load_settings(small, spectra, listed)).notices
    assert "252 of 256 channels are in no group" in notice
    with pytest.raises(InputError, match=r"as continuous\.coherent_groups_file"):
        resolve(load_settings(small, spectra))


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        ([], "list of spectra"),
        ([flat_spectrum(1, plane=0, wirelen=1)], r"give it as continuous\.noise_file"),
        ([flat_spectrum(1, **{"wire-delta": 0})], "at least 1"),
        ([flat_spectrum(1, **{"wire-delta": 2.5})], "no whole number"),
        ([flat_spectrum(1, shaping=1000.0)], "shaping time of 1 µs"),
    ],
)
def test_wrong_files_of_coherent_noise_are_refused(small, tmp_path, tree, cause):
    given = {"continuous.coherent_file": write_json(tmp_path / "c.json", tree)}
    with pytest.raises(InputError, match=cause):
        resolve(load_settings(small, given))


def test_the_coherent_noise_of_icarus_is_as_strong_as_its_file_says(data, small):
    path = data / "wirecell" / "sbn_fd_coherent_noise.json.bz2"
    given = {"continuous": {"coherent_file": path, "period": 0.4}, "response.shaping": 1.3}
    coherent = resolve(load_settings(small, given, ONLY_COHERENT)).digitiser.coherent
    # By Parseval's theorem, from the amplitudes in mV without the pedestal.
    amplitudes = np.array([entry["amps"][1:] for entry in read_json(path)]) * 1e9
    expected = np.linalg.norm(amplitudes, axis=1) * np.sqrt(4 / np.pi) / 4096 * MILLIVOLT
    assert np.linalg.norm(coherent.filters[:-1], axis=1) == pytest.approx(expected, rel=0.005)
    assert coherent.channels["filter"].tolist() == (np.arange(256) // 32).tolist()
    # The strongest line stays where it is.
    assert np.abs(np.fft.rfft(coherent.filters[0], 4096)).argmax() == 1 + amplitudes[0].argmax()


def test_stored_regions_and_any_two_windows_have_the_same_coherent_noise(small, tmp_path):
    path = write_segments(tmp_path / "a.h5", [segment((20, 5, 5))])
    # With next to no gain, a region is noise alone.
    quiet = {"floor": 0, "post_gain": 1e-12, "white_noise": 1e14, "coherent_noise": 2e15}
    run_in_process(small, {"continuous": quiet, "inputs": [path], "output": tmp_path})
    folder = tmp_path / "a"
    whole, part = read_frame(folder, 0, -100, 300), read_frame(folder, 0, 110.5, 400, anode=1)
    assert np.array_equal(whole.adc[whole.anode == 1, 421:], part.adc[:, :379])
    assert np.corrcoef(part.adc[:2])[0, 1] > 0.95
    frames, rows = read_frames(folder), np.arange(len(whole.adc))
    assert 200 < next(frames.regions(0))["sample0"].max() < 500
    assert np.array_equal(whole.adc, _background(frames, 0, rows, -200, 800))
