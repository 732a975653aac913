import pytest

from tests.support import QUICK, segment, segments, simulation, write_segments
from tred_stages import InputError, Simulation
from tred_stages.detector.presets import preset
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import resolve
from tred_stages.resolve.survey import survey_input
from tred_stages.settings.load import load_settings


def test_a_speed_below_the_responses_says_how_deep_charge_is_lost():
    sim = simulation(QUICK | {"response.plane": 4, "transport.drift_speed": 0.15964525 * 0.75})
    notice, contradiction = sim.setup.notices
    assert "transport.field" in contradiction
    assert "loses the charge born within 1 cm" in notice
    rows = (segments(segment((-15.13 + depth, 0.2, 0.2))) for depth in (0.9, 1.1))
    near, far = (sim.waveforms(row).flat.clamp(min=0).sum().item() for row in rows)
    assert near == pytest.approx(0, abs=1)
    assert far > 10_000


def test_the_responses_own_speed_needs_no_notice():
    assert simulation(QUICK | {"transport.drift_speed": 0.1596}).setup.notices == ()


def test_a_value_in_another_unit_is_pointed_out():
    settings = load_settings({"transport.lifetime": 2.2, "readout.threshold": 6})
    assert [notice.split()[0] for notice in resolve(settings).notices] == [
        "transport.lifetime",
        "readout.threshold",
    ]


def test_a_preset_that_fits_far_better_is_suggested(tmp_path):
    path = write_segments(
        tmp_path / "a.h5", [segment((5, y, 0), (5, y + 1, 0)) for y in (-70, -50, 0, 30)]
    )
    (notice,) = survey_input(SegmentFile(path), 1, preset("singlecube")).notices
    assert notice.endswith("--detector module0 holds 100%")


def test_the_python_interface_refuses_a_scan():
    with pytest.raises(InputError, match="only the workflow scans"):
        Simulation({"scan": {"readout.threshold": [4000, 8000]}})
