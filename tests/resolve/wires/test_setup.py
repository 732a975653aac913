import numpy as np
import pytest

from tests.support import run_in_process, segment, write_segments
from tests.wire_support import (
    PROTODUNE,
    SPEED,
    response_tree,
    wires_tree,
    write_json,
)
from tests.workflow.support import command
from tred_stages import InputError
from tred_stages.formats.wirecell import json_file
from tred_stages.resolve import resolve
from tred_stages.resolve.wires import responses
from tred_stages.results.summary import result_stores
from tred_stages.settings.load import load_settings
from tred_stages.store.reader import Store


def setup_of(*settings):
    return resolve(load_settings(*settings))


def test_protodune_has_six_active_faces_and_15360_channels():
    setup = setup_of(PROTODUNE)
    assert [tpc.drift for tpc in setup.detector.tpcs] == [-1, 1] * 3
    assert setup.detector.tpcs[0].low[0] == -359.416
    assert setup.detector.tpcs[0].high[0] == -0.16
    assert setup.detector.wiring.channel.tolist() == list(range(15360))
    assert [len(group.planes) for group in setup.groups] == [6, 6, 6]


@pytest.mark.parametrize(
    ("anodes", "length", "boxes"),
    [
        ((-40, 40), None, [(-39.5, -0.16), (0.16, 39.5)]),
        (
            (100, 140, 200),
            None,
            [(100.5, 119.84), (120.16, 139.5), (140.5, 169.84), (170.16, 199.5)],
        ),
        ((40,), None, [(0.16, 39.5)]),
        ((0,), 30, [(-30.5, -0.5), (0.5, 30.5)]),
    ],
)
def test_a_face_drifts_to_its_cathode(tmp_path, anodes, length, boxes):
    path = write_json(tmp_path / "w.json", wires_tree(anodes))
    tpcs = setup_of({"detector": {"wires": path, "drift_length": length}}).detector.tpcs
    assert sorted((tpc.low[0], tpc.high[0]) for tpc in tpcs) == boxes


def test_a_response_file_brings_its_grid_and_the_default_drift_speed(small):
    setup = setup_of(small)
    assert (setup.groups[0].grid.tick, setup.groups[0].grid.plane) == (0.5, 3.0)
    assert setup.settings.transport.drift_speed == pytest.approx(SPEED)
    assert setup_of(small, {"transport.drift_speed": 0.1}).settings.transport.drift_speed == 0.1


@pytest.mark.parametrize(
    ("given", "tick"),
    [
        ({"continuous.period": 0.512}, 0.512),
        ({"continuous.period": 1.0}, 0.5),
        ({"continuous.period": 0.4, "response.shaping": 1.3}, 0.2),
        ({"response.tick": 0.1}, 0.1),
    ],
)
@pytest.mark.parametrize("response", [{}, {"response.file": None}], ids=["file", "solved"])
def test_the_tick_is_a_sample_unless_that_is_long_for_the_shaping(small, response, given, tick):
    assert setup_of(small, response, given).groups[0].grid.tick == tick


def test_a_stage_by_hand_keeps_the_tick_of_an_earlier_release(small, tmp_path, capsys):
    path = write_segments(tmp_path / "a.h5", [segment((20, 5, 5))])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(responses, "_USUAL_TICK", 0.1)  # which was the file's own
        run_in_process(small, {"inputs": [path], "output": tmp_path})
    (current,), (old,) = (result_stores(tmp_path / "a", n) for n in ("convolve", "readout"))
    said = command(capsys, "readout", current, "-o", tmp_path / "new.zarr")
    assert "response.tick stays as the stores were made: 0.1" in said
    adc = (Store(each).read("2/regions/adc") for each in (old, tmp_path / "new.zarr"))
    assert np.array_equal(*adc)


def test_the_cache_saves_parsing_until_a_file_or_its_copy_changes(tmp_path, monkeypatch):
    path, reads = write_json(tmp_path / "w.json", wires_tree()), []
    read = json_file.read_json
    monkeypatch.setattr(json_file, "read_json", lambda path: reads.append(path) or read(path))

    def new_process():
        json_file._parse.cache_clear()
        setup = setup_of({"detector.wires": path, "cache.dir": tmp_path})
        return len(setup.detector.tpcs), len(reads)

    assert [new_process(), new_process()] == [(2, 1), (2, 1)]
    (copy,) = (tmp_path / "parsed").iterdir()
    copy.write_bytes(copy.read_bytes()[:500])
    assert [new_process(), new_process()] == [(2, 2), (2, 2)]
    write_json(path, wires_tree((40,)))
    assert new_process() == (1, 3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"readout.scheme": "larpix"}, "larpix reads out pixels, but the detector has wires"),
        ({"readout.scheme": "qpix"}, "qpix reads out pixels"),
        ({"response.file": "response_44.npy"}, "a pixel response does not fit"),
        ({"response.file": ["a.json", "b.json"]}, "lists 2 files, but protodune-sp has 6 anodes"),
        ({"response.file": "absent.json"}, "no such file"),
        ({"export.packets": True}, "export.packets"),
        ({"response.tick": 0.3}, "whole number of ticks"),
        ({"response.tick": 0.5, "response.shaping": 0.5}, "half of response.shaping"),
        ({"response.plane": 1.5}, "must begin between"),
        ({"continuous.v_min": 2000}, "above continuous.v_min"),
        ({"detector.name": "2x2", "readout.scheme": "continuous"}, "the detector has pixels"),
        ({"detector.name": "2x2", "response.file": "a.json.bz2"}, "the detector has pixels"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(PROTODUNE, settings)


def test_settings_for_the_other_kind_of_detector_are_named():
    (notice,) = setup_of(PROTODUNE, {"readout.gain": 3}).notices
    assert "readout.gain is for pixels" in notice
    (notice,) = setup_of({"continuous.gain": 3}).notices
    assert "continuous.gain is for wires" in notice


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("response.modes", 4),
        ("response.far_field_floor", 3),
        ("export.sources", 3),
        ("export.larpix_version", 3),
        ("export.timestamp_offset", 0),
        ("export.events", "separate"),
        ("export.spill_period", 2e6),
        ("export.event_spacing", 5e3),
    ],
)
def test_settings_of_modes_far_field_and_packets_are_named_on_wires(name, value):
    (notice,) = setup_of(PROTODUNE, {name: value}).notices
    assert f"{name} is for pixels" in notice


def test_the_clock_of_events_counts_on_wires_if_late_rows_are_skipped():
    given = {"export.events": "spills", "export.spill_period": 2e6, "transport.max_delay": 30}
    assert not setup_of(PROTODUNE, given).notices


def paths_of(tree, view):
    return tree["FieldResponse"]["planes"][view]["PlaneResponse"]["paths"]


def first(tree, kind):
    return tree["Store"][f"{kind.lower()}s"][0][kind]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda tree: tree["FieldResponse"]["planes"].pop(), "has 2 planes, but each face"),
        (lambda tree: tree.update(FieldResponse=response_tree(4)["FieldResponse"]), "has 4 planes"),
        (lambda tree: tree["FieldResponse"].update(period=0.1), "electrons per ns"),
        (lambda tree: tree["FieldResponse"].update(speed=0), "must be positive"),
        (lambda tree: tree["FieldResponse"].pop("origin"), "'origin' is missing"),
        (lambda tree: paths_of(tree, 1).pop(3), "paths of plane 1 do not start in equal steps"),
        (lambda tree: paths_of(tree, 0)[0]["PathResponse"].update(pitchpos=None), "NaN"),
    ],
)
def test_a_wrong_response_is_refused(tmp_path, damage, cause):
    damage(tree := response_tree())
    with pytest.raises(InputError, match=f"r.json: .*{cause}"):
        setup_of(PROTODUNE, {"response.file": write_json(tmp_path / "r.json", tree)})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda tree: first(tree, "Face")["planes"].pop(), "has 2 planes, not 3"),
        (lambda tree: first(tree, "Plane")["wires"].pop(20), "evenly spaced"),
        (lambda tree: first(tree, "Wire").update(channel=200), "channel 200 joins"),
        (lambda tree: first(tree, "Wire").update(head=10**6), "not a Wire-Cell wires file"),
        (lambda tree: first(tree, "Wire").update(head=-1), "negative index"),
        (lambda tree: first(tree, "Point").update(x=None), "not a finite number"),
        (lambda tree: first(tree, "Point").update(x=0), "along x"),
        (lambda tree: tree.update(wires_tree((0,))), "set detector.drift_length"),
        (lambda tree: tree["Store"].update(anodes=[]), "no anode"),
        (lambda tree: tree.clear(), "'Store' is missing"),
    ],
)
def test_a_wrong_wires_file_is_refused(tmp_path, damage, cause):
    damage(tree := wires_tree())
    with pytest.raises(InputError, match=f"w.json: .*{cause}"):
        setup_of({"detector.wires": write_json(tmp_path / "w.json", tree)})
