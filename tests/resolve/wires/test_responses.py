import numpy as np
import pytest

from tests.support import segment, segments
from tests.wire_support import PLANE, PROTODUNE, SPEED, response_tree, split_tree, write_json
from tred_stages import InputError, Simulation
from tred_stages.cli.inspection.kinds import describe
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.module import Transport


def setup_of(*settings):
    return resolve(load_settings(*settings))


def mixed(weights):
    """A response whose planes are mixtures of the toy's: `weights` [new, old]."""
    tree = response_tree()
    planes = [plane["PlaneResponse"]["paths"] for plane in tree["FieldResponse"]["planes"]]
    for paths in zip(*planes, strict=True):
        arrays = [path["PathResponse"]["current"]["array"] for path in paths]
        currents = np.array(weights) @ [array["elements"] for array in arrays]
        for array, current in zip(arrays, currents, strict=True):
            array["elements"] = current.tolist()
    return tree


ON_V = [[1, 0, 0], [0, 0, 0.7], [0, 0, 0]]


def test_a_wrong_plane_gets_a_notice_and_can_be_corrected(small, tmp_path):
    (tree := response_tree())["FieldResponse"]["origin"] = 10 * PLANE / 2
    wrong = small | {"response.file": write_json(tmp_path / "r.json", tree)}
    (notice,) = setup_of(wrong).notices
    assert "as from 3.01 cm, so all signals are 10 µs late; response.plane" in notice
    assert describe(tmp_path / "r.json").warnings == [notice]
    corrected = setup_of(wrong, {"response.plane": PLANE})
    assert (corrected.notices, corrected.groups) == ((), setup_of(small).groups)
    (notice,) = setup_of(small, {"response.plane": 2 * PLANE}).notices
    assert "20 µs early" in notice


@pytest.mark.filterwarnings("ignore:v.json")
def test_each_anode_has_its_file_and_the_ledger_counts_the_plane_that_collects(small, tmp_path):
    files = [write_json(tmp_path / "v.json", mixed(ON_V)), small["response.file"]]
    given = {"response": {"file": files, "plane": [3.5, None], "tick": 0.5}, "device": "cpu"}
    sim = Simulation(small, given)
    (notice,) = sim.setup.notices
    assert notice.startswith("v.json: an electron nets 0 on U, 0.7 on V and 0 on W")
    assert sim.setup.collects == (False, True, False, False, False, True)
    for x, share in ((-20, 0.7), (20, 1)):
        ledger = sim.run(segments(segment((x, 9, 9.25), energy=20))).summary["electrons"]
        counted = [
            ledger[name] / ledger["arrived"] for name in ("rasterized", "induced", "in_hits")
        ]
        assert counted == pytest.approx([1, share, share], rel=2e-3)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (2 * np.eye(3), "leaves up to 2 electrons on a wire"),
        ([[0, 0, 2], [0, 1, 0], [0, 0, 1]], "leaves up to 2 electrons on a wire"),
        (-np.eye(3), "induces 1 on it, not -1"),
        (np.eye(3) / 2, "induces -0.5 on it, not -1"),
    ],
)
def test_currents_that_are_not_one_electrons_are_refused(small, tmp_path, weights, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(small, {"response.file": write_json(tmp_path / "r.json", mixed(weights))})


def test_one_path_with_two_electrons_is_enough_for_a_refusal(small, tmp_path):
    paths = (tree := mixed(ON_V))["FieldResponse"]["planes"][2]["PlaneResponse"]["paths"]
    paths[13]["PathResponse"]["current"]["array"]["elements"][200] = -0.02
    with pytest.raises(InputError, match="leaves up to 2 electrons"):
        setup_of(small, {"response.file": write_json(tmp_path / "r.json", tree)})


def test_faces_that_share_channels_need_one_response(small, tmp_path):
    files = [write_json(tmp_path / "v.json", mixed(ON_V)), small["response.file"]]
    wires = write_json(tmp_path / "w.json", split_tree())
    with pytest.raises(InputError, match="channel 0 of anode 7 joins wires that differ"):
        setup_of({"detector.wires": wires, "response.file": files})


def test_files_of_different_speeds_get_a_notice(small, tmp_path):
    (tree := response_tree())["FieldResponse"]["speed"] *= 1.03
    files = [small["response.file"], write_json(tmp_path / "fast.json", tree)]
    setup = setup_of(small, {"response.file": files})
    assert setup.drift_speeds == pytest.approx([SPEED] * 2)
    assert "fast.json: is made for 0.1545 cm/µs" in setup.notices[0]


def test_a_speed_that_contradicts_the_field_gets_a_notice(small):
    (notice,) = setup_of(small, {"transport.field": 0.273}).notices
    assert "speed is 0.15 cm/µs, but the charge recombines at 0.273 kV/cm" in notice
    (notice,) = setup_of(PROTODUNE, {"transport.drift_speed": 0.1114}).notices
    assert "transport.field of 0.27" in notice


def test_the_field_sets_the_recombination_and_the_file_the_speed(small):
    setup = setup_of(small, {"transport.field": 0.273})
    module = Transport(setup.detector, setup.groups, setup.settings.transport)
    ledger = module(segments(segment((20, 9, 9)))).ledger
    escaping = 0.8 / (1 + 0.0486 * 2.1 / (0.273 * 1.38))
    assert ledger["arrived"] == pytest.approx(escaping / 23.6e-6 * np.exp(-19.5 / SPEED / 8000))


@pytest.mark.parametrize(
    ("name", "text", "remedy"),
    [
        ("dunevd-resp-isoc3views", "57 µs late", {"response.plane": 18.92}),
        ("ub-10-half", "field of 0.27", {"transport.field": 0.273, "response.plane": 9.04}),
        ("np04hd-garfield-6paths-mcmc-bestfit", "the ledger counts plane V", None),
    ],
)
def test_real_responses_get_their_notice(data, small, name, text, remedy):
    given = small | {"response.file": data / "wirecell" / f"{name}.json.bz2"}
    assert text in setup_of(given).notices[-1]
    assert remedy is None or setup_of(given, remedy).notices == ()
