import pytest

from tests.support import QUICK, segment, segments, simulation


def test_a_speed_below_the_responses_says_how_deep_charge_is_lost():
    sim = simulation(QUICK | {"response.plane": 4, "transport.drift_speed": 0.15964525 * 0.75})
    (notice,) = sim.setup.notices
    assert "loses the charge born within 1 cm" in notice
    rows = (segments(segment((-15.13 + depth, 0.2, 0.2))) for depth in (0.9, 1.1))
    near, far = (sim.waveforms(row).flat.clamp(min=0).sum().item() for row in rows)
    assert near == pytest.approx(0, abs=1)
    assert far > 10_000


def test_the_responses_own_speed_needs_no_notice():
    assert simulation(QUICK | {"transport.drift_speed": 0.1596}).setup.notices == ()
