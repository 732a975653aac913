"""A second CPU simulation plays the card, with a fault where one must be found."""

import pytest
import torch

from tests.support import QUICK, few_tracks, write_segments
from tred_stages import InputError, Simulation
from tred_stages.studies.catalog import device
from tred_stages.studies.runner import run_study


@pytest.mark.parametrize(
    ("fault", "failed"),
    [
        ({}, []),
        ({"readout.pedestal": 590}, ["hits"]),
        ({"transport.lifetime": 1000}, ["waveforms", "hits", "truth"]),
    ],
)
def test_a_card_is_judged_by_its_waveforms_hits_and_truth(tmp_path, monkeypatch, fault, failed):
    monkeypatch.setattr(device, "choose_device", lambda name: torch.device("cuda"))
    monkeypatch.setattr(device, "Simulation", lambda given, own=fault: Simulation(given, own))
    source, said = write_segments(tmp_path / "a.h5", few_tracks()), []
    result = run_study("device", tmp_path, QUICK, input=source, quick=True, say=said.append)
    assert [name for name, c in result["checks"].items() if c["found"] > c["allowed"]] == failed
    assert result["agrees"] == (not failed) == ("DIFFERS" not in said[-1])
    assert result["workload"]["segments"] == 3


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a card")
@pytest.mark.parametrize(("setting", "why"), [("auto", "none here"), ("cpu", "set to cpu")])
def test_without_a_card_the_study_says_so(tmp_path, setting, why):
    with pytest.raises(InputError, match=why):
        run_study("device", tmp_path, QUICK, {"device": setting})
