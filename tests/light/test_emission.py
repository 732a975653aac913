"""Photons, and the mean photoelectrons that they give."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from tests.light_support import chain_of, light_of, points, saved, table
from tests.support import segment, segments
from tred_stages.detector.light_tiles import MODULES_1_TO_3
from tred_stages.light.emission import emitters


def test_a_mip_gives_the_quanta_that_are_no_electrons():
    light = light_of(chain_of(), points([[15, 0, 33]], energy=0.21))
    assert light.events["photons"] == approx([0.21 / 19.5e-6 - 6201.379])


@pytest.mark.parametrize("model", ["birks", "box"])
def test_light_and_fluctuating_charge_add_up_to_the_deposit(model):
    settings = {"transport.recombination": model, "transport.lifetime": 1e30}
    transport = chain_of(settings, {"transport.fluctuations": True}).transport
    rows = segments(*(segment((15, 0, 20), (17, 1, 21), energy=4.0, event=n) for n in range(9)))
    electrons = transport(rows).pieces[0].electrons
    photons = emitters(transport.ionization(rows)).photons
    assert electrons.std() > 20
    assert photons + electrons == approx(np.full(45, 0.8 / 19.5e-6), rel=1e-12)


def test_skipped_rows_and_rows_outside_give_no_light():
    rows = segments(segment((15, 0, 33), pdg=2112), segment((0, 0, 0), event=3))
    light = light_of(chain_of(), rows)
    assert light.events.tolist() == [(0, 0.0), (3, 0.0)]
    assert not light.photoelectrons.any()


def test_an_lcm_sees_the_integral_of_its_solid_angle():
    chain, (lcm, _) = chain_of(), MODULES_1_TO_3
    near, far = chain.system.corners[2]
    size = np.array(chain.system.modules[1].walls.size)
    at = np.array([12.0, 9.0, 7.0])  # from the anode, the top, and the wall of channel 0
    u, v = np.meshgrid(*(np.arange(0.5, 400) / 400,) * 2)
    x, y = 0.535 + 28.465 * u - at[0], 0.025 + 9.95 * v - at[1]
    depth = at[2] + 0.005
    solid_angle = (depth / (x**2 + y**2 + depth**2) ** 1.5).mean() * 28.465 * 9.95
    cosine = depth / np.sqrt(x.mean() ** 2 + y.mean() ** 2 + depth**2)
    expected = lcm.peak * np.exp(-lcm.grazing * cosine) * solid_angle / (4 * np.pi)
    light = light_of(chain, points([(near + at / size * (far - near)).tolist()]))
    seen = light.photoelectrons[0, 96:98] / light.events["photons"][0]
    assert seen == approx([expected / 2] * 2, rel=1e-4)


@pytest.mark.parametrize("order", [None, "top_down", "bottom_up"])
@pytest.mark.parametrize("name", ["2x2", "fsd"])
def test_a_point_in_front_of_an_lcm_lights_that_channel_most(name, order):
    chain = chain_of({"detector.name": name, "light.table_order": order})
    channels, walls = chain.system.channels, chain.system.modules[0].walls
    lcms = np.flatnonzero(~np.resize(walls.is_arclight, len(channels)))[::7]
    centres = chain.system.corners.mean(1)[channels["tpc"][lcms]]
    inward = np.sign(centres[:, 2] - channels["z"][lcms])
    at = np.stack([centres[:, 0], channels["y"][lcms], channels["z"][lcms] + inward], 1)
    means = chain.photoelectrons(points(at, event=np.arange(len(at))), {})
    assert list(means.argmax(1) // 2) == list(lcms // 2)


def test_channel_0_is_where_larnd_sim_has_it():
    top, swapped = (chain_of({"light.table_order": o}).system for o in (None, "bottom_up"))
    fsd = chain_of({"detector.name": "fsd"}).system
    assert top.channels[0].tolist() == approx((0, 3.6, 59.56, 2.46), abs=0.01)
    assert top.channels[48].tolist() == approx((1, 63.4, 59.56, 64.54), abs=0.01)
    assert swapped.channels[0] == top.channels[23] and swapped.modules[0].walls.is_arclight[0]
    assert fsd.channels[0]["tpc"] == 1 and fsd.channels[0]["y"] < -140


def test_each_module_has_its_table_in_either_order_of_y(tmp_path):
    entries = table()
    entries["vis"] = np.random.default_rng(0).uniform(1e-4, 1e-3, entries.shape)
    at = points([[30, 60, 60], [-5, -50, -5]])  # in TPC 0, and in TPC 7 with its anode at high x

    def seen(order, first, others):
        paths = [
            saved(tmp_path / f"{order}{n}.npz", each) for n, each in enumerate((first, others))
        ]
        tables = {"light.table": paths[:1] + paths[1:] * 3, "light.table_order": order}
        light = light_of(chain_of(tables), at)
        return light.photoelectrons[0] / light.events["photons"][0] * 2

    means = seen("top_down", entries, entries[..., ::-1])
    assert means[:48] == approx(entries["vis"][1, 0, 1])
    assert means[-48:] == approx(entries["vis"][0, 2, 0, ::-1])
    assert np.array_equal(seen("bottom_up", entries[:, ::-1], entries[:, ::-1, :, ::-1]), means)


def test_mean_photoelectrons_have_the_gradients_of_finite_differences():
    chain, rows = chain_of(), segments(segment((15, 0, 20), (15.3, 0.1, 20.2)))

    def brightest(shift, energy, birks_k):
        moved = replace(rows, start=rows.start + shift, end=rows.end + shift, energy=energy)
        return chain.photoelectrons(moved, {"birks_k": birks_k})[0, 5:14:4]

    given = [torch.zeros(3), torch.ones(1), torch.tensor(0.05)]
    assert torch.autograd.gradcheck(brightest, [each.double().requires_grad_() for each in given])


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    rows = points([[15, 0, 33]], energy=30.0)
    lookup = {"light.table": saved(tmp_path / "a.npz", table()), "light.trigger": "threshold"}
    for settings in ({"export.packets": True}, {"light.noise": False} | lookup):
        with torch.device("meta"):
            light = light_of(chain_of(settings), rows)
        assert light.waveforms.min() < -500
