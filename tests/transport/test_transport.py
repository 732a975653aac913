import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from tests.support import segment, segments
from tred_stages.detector.argon import drift_speed
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.module import Transport

SPEED = 0.15964525


def transport(rows, settings=(), seed=0, **columns):
    setup = resolve(load_settings({"detector.name": "module0"}, dict(settings)))
    module = Transport(setup.detector, setup.groups, setup.settings.transport, seed)
    given = {name: torch.tensor(values, dtype=torch.float64) for name, values in columns.items()}
    return module(replace(segments(*rows), **given))


def test_drift_speed_at_the_nominal_field():
    assert drift_speed(0.5, 87.17) == approx(SPEED, abs=1e-8)


@pytest.mark.parametrize("x", [-20.431, 20.431])
def test_a_deposit_ten_centimetres_from_either_anode(x):
    result = transport(
        [segment((x, 0, 0), energy=0.21)], {"transport.lifetime": 2200, "response.plane": 2}
    )
    (piece,) = result.pieces
    assert result.ledger["ionized"] - result.ledger["recombined"] == approx(6201.379, abs=1e-3)
    assert piece.electrons.item() == approx(6027.302, abs=1e-3)
    assert piece.start[0, 2].item() + 2 / SPEED == approx(62.63888, abs=1e-5)
    assert piece.sigma[0].tolist() == approx([0.0332031, 0.0332031, 0.0223855 / SPEED], rel=3e-6)
    assert piece.plane.item() == (x > 0)


@pytest.mark.parametrize("dedx", [0.0, 0.1, 2.1, 30.0])
def test_the_box_model(dedx):
    xi = 0.207 * dedx / (0.5 * 1.38)
    expected = max(0, math.log(0.93 + xi) / xi) if xi else 0
    rows = [segment((5, 0, 0), (5, 0, 0.1), dedx=dedx)]
    ledger = transport(rows, {"transport.recombination": "box"}).ledger
    assert 1 - ledger["recombined"] / ledger["ionized"] == approx(expected, abs=1e-12)


def test_each_side_of_a_cathode_gets_its_share():
    result = transport([segment((-1, 0, 0), (3, 0, 0))], {"transport.lifetime": 1e15})
    (pieces,) = result.pieces
    free = result.ledger["ionized"] - result.ledger["recombined"]
    shares = [pieces.electrons[pieces.plane == tpc].sum().item() / free for tpc in (0, 1)]
    assert shares == approx([(1 - 0.15875) / 4, (3 - 0.15875) / 4])
    assert result.ledger["outside"] / free == approx(2 * 0.15875 / 4)
    assert result.ledger["track_cm"] == approx(4 - 2 * 0.15875)


def test_attachment_varies_along_a_long_segment():
    result = transport([segment((30, 0, 0), (1, 0, 0))], {"transport.lifetime": 100})
    length = SPEED * 100
    survival = length / 29 * (math.exp(-0.431 / length) - math.exp(-29.431 / length))
    assert len(result.pieces[0]) == 58
    free = result.ledger["arrived"] + result.ledger["attached"]
    assert result.ledger["arrived"] / free == approx(survival, rel=1e-4)


def test_a_deposit_in_a_shared_cathode_counts_once():
    rows = [segment((100, 0, 470)), segment((0, 0, 470), (0, 0.3, 470))]
    result = transport(rows, {"detector.name": "ndlar"})
    assert len(result.pieces[0]) == 2
    assert result.ledger["outside"] == 0


def test_a_deposit_on_the_anode_is_a_point_that_lasts_half_a_tick():
    (piece,) = transport([segment((30.431, 0, 0))]).pieces
    assert piece.sigma[0].tolist() == approx([0, 0, 0.025], abs=1e-5)


def test_each_pitch_has_its_own_group():
    rows = [segment((40, 0, 30)), segment((-40, 0, 30))]
    result = transport(rows, {"detector.name": "2x2"})
    assert [pieces.plane.tolist() for pieces in result.pieces] == [[1], [4]]


@pytest.mark.parametrize("fluctuations", [False, True])
def test_the_ledger_closes(fluctuations):
    random = np.random.default_rng(3)
    starts = random.uniform(-45, 45, (300, 3))
    rows = [
        segment(start, start + random.normal(0, 5, 3) * (n % 4 > 0), pdg=13 if n % 9 else 2112)
        for n, start in enumerate(starts)
    ]
    result = transport(rows, {"transport.fluctuations": fluctuations})
    ledger = result.ledger
    assert ledger["skipped_segments"] == 34
    assert ledger["ionized"] == approx(266 / 23.6e-6, rel=1e-12)
    fates = [ledger[name] for name in ("recombined", "outside", "attached", "arrived")]
    assert min(fates) > 0
    assert sum(fates) == approx(ledger["ionized"], rel=1e-12)
    assert result.pieces[0].electrons.sum().item() == approx(ledger["arrived"], rel=1e-12)


def test_fluctuations_are_binomial_and_follow_the_seed():
    rows = [segment((-20.431, 0, 0), energy=0.21)] * 4000
    settings = {"transport.fluctuations": True, "transport.lifetime": 2200}
    first, again, other = (transport(rows, settings, s).pieces[0].electrons for s in (1, 1, 2))
    chance = 6027.302 / (0.21 / 23.6e-6)
    assert first.mean().item() == approx(6027.302, abs=3)
    assert first.std().item() == approx(math.sqrt(6027.302 * (1 - chance)), rel=0.04)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("fluctuations", [False, True])
def test_rows_that_give_electrons_do_not_recombine(fluctuations):
    rows = [segment((-20.431, 0, 0)), segment((99, 0, 0)), segment((-20.431, 0, 0), energy=0)]
    settings = {"transport.lifetime": 1e18, "transport.fluctuations": fluctuations}
    ledger = transport(rows, settings, electrons=[5000, 700, math.nan]).ledger
    fates = [ledger[name] for name in ("ionized", "recombined", "outside", "arrived")]
    assert fates == approx([5700, 0, 700, 5000], abs=1e-6)


def test_rows_of_energy_and_of_electrons_mix():
    rows = [segment((-20.431, 0, 0), energy=0.21)] * 2
    (pieces,) = transport(rows, {"transport.lifetime": 2200}, electrons=[math.nan, 1000]).pieces
    assert pieces.electrons.tolist() == approx([6027.302, 1000 * 6027.302 / 6201.379], abs=1e-3)


def test_a_deposits_extent_adds_to_diffusion_in_quadrature():
    (piece,) = transport([segment((-20.431, 0, 0))], sigma_long=[0.03], sigma_tran=[0.05]).pieces
    across, along = math.hypot(0.0332031, 0.05), math.hypot(0.0223855, 0.03) / SPEED
    assert piece.sigma[0].tolist() == approx([across, across, along], rel=3e-6)
