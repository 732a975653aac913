from dataclasses import replace

import numpy as np
import pytest

from tests.support import segment, segments, write_segments
from tests.wire_support import PROTODUNE, split_tree, wires_tree, write_json
from tred_stages import InputError
from tred_stages.cli.inspection.kinds import describe
from tred_stages.detector.presets import preset
from tred_stages.errors import WorkflowError
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import resolve
from tred_stages.resolve.survey import survey_input
from tred_stages.results.summary import totals
from tred_stages.settings.load import load_settings
from tred_stages.transport.module import Transport


def setup_of(folder, tree, *settings):
    path = write_json(folder / "w.json", tree)
    given = PROTODUNE | {"detector.wires": path, "transport.lifetime": 1e30}
    return resolve(load_settings(given, *settings))


def ledger(setup, *rows):
    module = Transport(setup.detector, setup.groups, setup.settings.transport)
    return module(segments(*rows)).ledger


def moved(tree, change):
    for point in tree["Store"]["points"]:
        point["Point"].update(change(point["Point"]))
    return tree


def test_the_halves_of_a_split_anode_each_take_their_own_charge(tmp_path):
    setup = setup_of(tmp_path, split_tree())
    assert [(tpc.low[2], tpc.high[2]) for tpc in setup.detector.tpcs] == [(10, 20), (0, 10)]
    rows = [segment((20, 5, z)) for z in (0.1, 5, 10, 15)] + [segment((20, 5, 1), (30, 9, 19))]
    found = ledger(setup, *rows)
    assert found["arrived"] == pytest.approx(found["ionized"] - found["recombined"])
    assert found["outside"] == 0


def test_shared_wires_count_once_for_the_length_of_their_channel(tmp_path):
    whole, split = (
        setup_of(tmp_path, t).detector.wiring for t in (wires_tree((40,)), split_tree())
    )
    # Both faces of the whole anode have as much wire on U as the one of the split anode.
    assert split.length[split.view == 0].sum() == pytest.approx(whole.length[:24].sum() / 2)


def test_faces_that_overlap_by_less_than_a_pitch_are_cut_in_the_middle(tmp_path):
    store = (tree := split_tree())["Store"]
    for wire in store["planes"][-1]["Plane"]["wires"]:
        for end in ("tail", "head"):
            store["points"][store["wires"][wire]["Wire"][end]]["Point"]["z"] += 2
    upper, lower = setup_of(tmp_path, tree).detector.tpcs
    assert lower.high[2] == upper.low[2] == 10.1


def stacked():
    tree = wires_tree((40, 80))
    for anode in tree["Store"]["anodes"]:
        del anode["Anode"]["faces"][0]
    return tree


def doubled():
    tree = wires_tree((0,))  # which would also need a drift length
    tree["Store"]["planes"][0]["Plane"]["wires"] *= 2
    return tree


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        (split_tree(shared=3), "drift volumes of anodes 7 and 8 overlap$"),
        (stacked(), "anodes 0 and 1 overlap; set a shorter detector.drift_length"),
        (moved(wires_tree(), lambda p: {"x": p["y"], "y": p["x"]}), "a drift along y"),
        (moved(wires_tree(), lambda p: {"x": 500}), "all lie at x = 50 cm"),
        (moved(wires_tree(), lambda p: {"y": p["y"] + 100 * p["x"]}), "do not overlap"),
        (doubled(), "plane U of anode 0 lie end to end"),
    ],
)
def test_run_and_inspect_refuse_wires_for_the_same_true_cause(tmp_path, tree, cause):
    with pytest.raises(InputError, match=cause) as run:
        setup_of(tmp_path, tree)
    with pytest.raises(InputError) as inspected:
        describe(tmp_path / "w.json")
    assert str(inspected.value) == str(run.value)


@pytest.mark.parametrize("gap", [0.002, 0.02, 0.05])
def test_planes_too_close_for_the_solver_need_a_file(tmp_path, small, gap):
    with pytest.raises(InputError, match=r"response.file: is needed") as error:
        setup_of(tmp_path, wires_tree(gap=gap))
    assert describe(tmp_path / "w.json").warnings == [str(error.value)]
    assert setup_of(tmp_path, wires_tree(gap=gap), {"response.file": small["response.file"]}).groups


def test_an_anode_with_two_views_gives_its_induction_plane_twice(tmp_path, small):
    tree = moved(wires_tree((40,)), lambda p: {"x": min(max(p["x"], 390), 410)})
    setup = setup_of(tmp_path, tree, {"response.file": small["response.file"]})
    assert setup.detector.heights == ((0.5, 0.5, 0),)
    with pytest.raises(InputError, match=r"response.file: is needed"):
        setup_of(tmp_path, tree)


def test_a_guessed_cathode_is_named_and_no_preset_is_advised(tmp_path):
    setup = setup_of(tmp_path, wires_tree((40,)))
    (notice,) = setup.notices
    assert "guessed to be at x = 0" in notice and "detector.drift_length" in notice
    assert describe(tmp_path / "w.json").warnings == [notice]
    for end in (10, -10):
        path = write_segments(tmp_path / "a.h5", [segment((-50, 9, 9), (end, 9, 9))])
        assert "--detector" not in "".join(
            survey_input(SegmentFile(path), 1, setup.detector).notices
        )
    longer = setup_of(tmp_path, wires_tree((40,)), {"detector.drift_length": 100})
    assert longer.notices == ()
    assert ledger(longer, segment((-50, 9, 9), (10, 9, 9)))["outside"] == 0


def test_stores_of_the_first_release_fit_protodune_although_its_boxes_were_wider():
    setup = resolve(load_settings(PROTODUNE))
    assert setup.detector.tpcs[0].high[1] == 606.0  # where the W wires end
    assert setup.fits("7fba3d18957cd40ba3c9")
    assert not resolve(load_settings(PROTODUNE, {"response.plane": 9})).fits("7fba3d18957cd40ba3c9")


def test_no_detector_has_tpcs_that_overlap():
    detector = preset("module0")
    with pytest.raises(InputError, match="TPCs 0 and 2 overlap"):
        replace(detector, tpcs=(*detector.tpcs, detector.tpcs[0]))


def test_rounding_leaves_no_negative_entry_in_a_ledger():
    cuts = np.linspace(0, 7, 12).tolist()
    boxes = [{"x": [0, 9], "y": [0, 9], "z": cuts[n : n + 2]} for n in range(11)]
    setup = resolve(load_settings({"detector": {"boxes": boxes, "pitch": 0.4}}))
    for start, end in np.random.default_rng(1).uniform(0, 7, (60, 2, 3)):
        assert min(ledger(setup, segment(start, end)).values()) >= 0
    assert min(totals([{"induced": -0.02}])["electrons"].values()) == 0
    with pytest.raises(WorkflowError, match="counted twice"):
        totals([{"ionized": 50_000, "outside": -1}])


def test_icarus_counts_a_deposit_once(data):
    wires = data / "wirecell" / "icarus-wires-dualanode-v5.json.bz2"
    setup = resolve(load_settings("icarus", {"detector.wires": wires, "transport.lifetime": 1e30}))
    found = ledger(setup, segment((-300, 0, 400)), segment((100, 0, 0)))
    assert found["arrived"] == pytest.approx(found["ionized"] - found["recombined"])
    assert (len(setup.detector.tpcs), setup.notices) == (8, ())
