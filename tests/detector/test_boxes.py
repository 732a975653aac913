import numpy as np
import pytest

from tests.support import QUICK, few_tracks, simulation, write_segments
from tred_stages.errors import InputError
from tred_stages.resolve.detector import build_detector
from tred_stages.settings.load import load_settings, parse_assignments

BOX = {"x": [0, 30], "y": [-2, 2], "z": [0, 4.1]}


def detector_of(boxes, **more):
    return build_detector(load_settings({"detector": {"boxes": boxes, **more}}).detector)


def test_a_box_like_singlecube_gives_its_hits(tmp_path):
    side = [-15.519, 15.519]
    box = {"x": [-15.13, 15.14225], "y": side, "z": side}
    own = simulation(
        QUICK | {"detector.name": "ndlar", "detector.boxes": [box], "detector.pitch": 0.4434}
    )
    path = write_segments(tmp_path / "tracks.h5", few_tracks())
    hits = own.run(path).hits
    assert len(hits) > 20
    np.testing.assert_array_equal(hits, simulation(QUICK).run(path).hits)


def test_pixels_cover_each_box_at_its_own_pitch():
    second = BOX | {"x": [30, 60], "anode": "High", "pitch": 0.5}
    tpcs = detector_of([BOX, second], pitch=0.4).tpcs
    found = [(tpc.anode, tpc.planes[0].pitch, tpc.planes[0].shape) for tpc in tpcs]
    assert found == [(0, 0.4, (10, 11)), (60, 0.5, (8, 9))]


def test_boxes_can_be_given_on_the_command_line():
    texts = ["detector.boxes=[{x: [0, 30], y: [-2, 2], z: [0, 4.1]}]", "detector.pitch=4e-1"]
    settings = load_settings(load_settings(parse_assignments(texts)))
    assert build_detector(settings.detector) == detector_of([BOX], pitch=0.4)


@pytest.mark.parametrize(
    ("boxes", "more", "message"),
    [
        ([BOX], {}, "detector.pitch: needed"),
        (None, {"pitch": 1}, "applies only to detector.boxes"),
        ([], {"pitch": 1}, "detector.boxes"),
        ([BOX, BOX], {"pitch": 1}, "boxes 0 and 1 overlap"),
        ([BOX | {"y": [2, -2]}], {"pitch": 1}, r"boxes\[0\]: y must run from a lower"),
        ([BOX], {"pitch": 4.4}, "must hold 1 to"),
        ([BOX], {"pitch": 1, "properties": "a.yaml"}, "only one of them"),
        ([BOX], {"pitch": 1, "layout": "a.yaml"}, "not with boxes"),
    ],
)
def test_a_bad_description_is_refused(boxes, more, message):
    with pytest.raises(InputError, match=message):
        detector_of(boxes, **more)
