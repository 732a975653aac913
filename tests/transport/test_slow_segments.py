from dataclasses import replace

import pytest
from pytest import approx

from tests.support import QUICK, segment, segments, simulation, write_segments


@pytest.mark.parametrize("times", [(0, 200), (200, 0)])
def test_a_segment_that_outlasts_the_response_keeps_its_charge(tmp_path, times):
    row = segment((-10, 1, 1), (-10, 1.3, 1), t0=100) | {"t0_start": times[0], "t0_end": times[1]}
    path = write_segments(tmp_path / "a.h5", [row])
    electrons = simulation(QUICK).run(path).summary["electrons"]
    assert electrons["induced"] == pytest.approx(electrons["arrived"], rel=1e-4)


def test_a_piece_is_born_when_its_earlier_end_is(module0):
    rows = segments(segment((-20, 0, 0), (-20, 0.2, 0), t0=5.0))
    for duration in (0.8, -0.8):
        slow = replace(rows, duration=rows.duration + duration)
        assert module0.transport()(slow).pieces[0].birth.tolist() == approx([4.6])
