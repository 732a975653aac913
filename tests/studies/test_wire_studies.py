import numpy as np
import pytest

from tests.support import segment, write_segments
from tests.wire_support import PROTODUNE, real_files
from tred_stages import InputError
from tred_stages.generate.sample import sample
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.studies.runner import run_study


def test_the_sample_of_a_wire_detector_ends_with_a_window_of_cosmic_muons():
    rows = sample(resolve(load_settings(PROTODUNE)).detector).segments
    assert np.ptp(rows["t0"][rows["event_id"] == 3]) > 2000


def test_the_dense_baseline_gives_the_signal_of_the_blocks(tmp_path):
    result = run_study("far-detector", tmp_path, quick=True)
    assert all(0 < deviation < 1e-3 for deviation in result["deviation"].values())
    assert "not Wire-Cell" in result["baseline"]


def test_both_supernova_windows_hold_the_same_interactions(tmp_path):
    result = run_study("supernova", tmp_path, quick=True)
    long, short = (result["windows"][name] for name in ("long", "short"))
    assert long["arrived"] == pytest.approx(short["arrived"])
    assert long["regions"] == pytest.approx(short["regions"], rel=0.1)
    assert result["late_deviation"] < 1e-5


def test_signal_and_truth_at_the_defaults_agree_with_the_wire_cell_toolkit(data, tmp_path):
    result = run_study("wire-cell", tmp_path, input=data / "wirecell" / "toolkit_reference.h5")
    assert (result["tick_us"], len(result["tracks"])) == (0.5, 3)
    assert result["w_integral"]["signal_aged"] == pytest.approx(1, abs=0.002)
    for plane in (plane for track in result["tracks"].values() for plane in track.values()):
        assert plane["signal_aged"]["peak"] == pytest.approx(1, abs=0.015)
        assert plane["signal_aged"]["deviation"] < 0.03
        assert plane["truth_deviation"] < 0.03
        # The toolkit's truth takes 10 cm for the 10.62675 from its response plane to W.
        assert plane["truth_delay_us"] == pytest.approx(0.62675 / 0.1565, abs=0.03)


def test_the_study_of_the_toolkit_names_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match="needs --input"):
        run_study("wire-cell", tmp_path)
    with pytest.raises(InputError, match="no such file"):
        run_study("wire-cell", tmp_path, input=tmp_path / "a.h5")
    write_segments(tmp_path / "a.h5", [segment((0, 0, 0))])
    with pytest.raises(InputError, match="not a reference of the Wire-Cell Toolkit"):
        run_study("wire-cell", tmp_path, input=tmp_path / "a.h5")


def test_the_solved_response_has_the_shape_of_garfields(data, tmp_path):
    result = run_study("wire-response", tmp_path, PROTODUNE | real_files(data), quick=True)
    assert max(result["file"]["deviation"].values()) < 0.1


def test_the_solved_response_is_drawn_without_a_file_or_an_input(tmp_path):
    said = []
    result = run_study(
        "wire-response", tmp_path, input=tmp_path / "a.h5", quick=True, say=said.append
    )
    assert result["input"] is None
    assert "a.h5 is not used" in said[0]
    assert sum(result["solved"]["currents"]["W"][0]) * result["tick_us"] == pytest.approx(1, 1e-4)
