"""`transport.field` and `transport.temperature`, for every kind of detector."""

import pytest
import torch

from tests.larnd import small_files
from tests.support import QUICK, segment, segments, simulation
from tred_stages import InputError
from tred_stages.chain import Chain
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

BOXES = [{"x": [10 * n, 10 * n + 9], "y": [0, 8], "z": [0, 8]} for n in range(4)]
KINDS = {
    "preset": lambda folder: {"detector.name": "2x2"},
    "boxes": lambda folder: {"detector.boxes": BOXES, "detector.pitch": 0.4},
    "files": small_files,
    "wires": lambda folder: {"detector.name": "protodune-sp"},
}


def speed(e, kelvin):
    """Li et al.'s fit, cm/µs."""
    above = 551.6 + 7158.3 * e + 4440.43 * e**1.5 + 4.29 * e**2.5
    below = 1 + 7158.3 / 551.6 * e + 43.63 * e**2 + 0.2053 * e**3
    return above / below * (kelvin / 89) ** -1.5 * e / 1000


@pytest.mark.parametrize("kind", KINDS)
def test_each_module_drifts_recombines_and_responds_in_its_own_argon(kind, tmp_path):
    given = KINDS[kind](tmp_path)
    modules = len(resolve(load_settings(given)).detector.tpcs) // 2
    fields = [0.5] * (modules - 1) + [0.273]
    setup = resolve(
        load_settings(given, {"transport.field": fields, "transport.temperature": 89.5})
    )
    transport = Chain.of(setup, torch.device("cpu")).transport()
    assert setup.drift_speeds == pytest.approx([speed(e, 89.5) for e in fields for _ in "ab"])
    for group, source in zip(setup.groups, setup.sources, strict=True):
        own = {fields[setup.detector.plane_tpcs[plane] // 2] for plane in group.planes}
        assert (own, source.temperature) == ({source.field}, 89.5)
    for tpc, kept in ((0, 0.6969), (-2, 0.629), (-1, 0.629)):
        box = setup.detector.tpcs[tpc]
        middle = [(low + high) / 2 for low, high in zip(box.low, box.high, strict=True)]
        ledger = transport(segments(segment(middle, dedx=2.1))).ledger
        assert 1 - ledger["recombined"] / ledger["ionized"] == pytest.approx(kept, abs=5e-4)


@pytest.mark.parametrize("depth", [0.6, 10])
def test_charge_arrives_at_that_speed_from_either_side_of_the_responses_plane(depth):
    sim = simulation(QUICK | {"transport.field": 0.273, "transport.temperature": 89.5})
    signal = sim.waveforms(segments(segment((-15.13 + depth, 0.2, 0.2))))
    block, tick = divmod(signal.flat.argmax().item(), signal.flat.shape[1])
    peak = (signal.corners[block, -1].item() + tick) * 0.05
    # The current peaks within the last quarter of a pitch.
    assert peak * speed(0.273, 89.5) == pytest.approx(depth, abs=0.11)


def test_a_table_from_a_file_is_said_to_keep_its_own_field(data):
    table = {"file": data / "response/response_44.npy", "tick": 0.1, "plane": 1.3}
    given = {"detector.name": "module0", "response": table | {"bin_size": 0.04434}}
    assert resolve(load_settings(given)).notices == ()
    (notice,) = resolve(load_settings(given, {"transport.field": 0.4})).notices
    assert notice.startswith("transport.field does not change response_44.npy")
    warmer = {"transport.temperature": 89, "transport.drift_speed": 0.16}
    assert (
        "transport.temperature has no effect" in resolve(load_settings(given, warmer)).notices[-1]
    )


def test_boxes_may_each_have_their_own(tmp_path):
    fields = [0.2, 0.3, 0.4, 0.5]
    setup = resolve(load_settings(KINDS["boxes"](tmp_path), {"transport.field": fields}))
    assert [tpc.medium.field for tpc in setup.detector.tpcs] == fields


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("field", [0.5, 0.4], "lists 2 values, but the detector has 1 module;"),
        ("field", [], "lists 0 values"),
        ("field", 500, "less than or equal to 10"),
        ("temperature", [-186], "item 1: should be greater than or equal to 80"),
    ],
)
def test_a_wrong_value_is_refused(name, value, cause):
    with pytest.raises(InputError, match=f"transport.{name}.*{cause}"):
        resolve(load_settings({"detector.name": "module0", f"transport.{name}": value}))
