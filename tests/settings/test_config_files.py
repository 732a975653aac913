import pytest

from tred_stages.errors import InputError
from tred_stages.settings.load import load_settings, parse_assignments

CLEAN = """\
seed: 1000
inputs: [data/a.h5]
detector:
  name: module0
readout:
  threshold: 6500.5
  noise: false
"""

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page in a comment": ("# µs\n" + CLEAN).encode("cp1252"),
    "exponents": CLEAN.replace("1000", "1e3").replace("6500.5", "6.5005E3"),
    "leading zero": CLEAN.replace("1000", "01000"),
    "letter case": CLEAN.upper().replace("DATA/A.H5", "data/a.h5"),
    "off": CLEAN.replace("false", "Off"),
    "quotes": CLEAN.replace("1000", '"1000"').replace("false", "'no'"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "dotted names": CLEAN.replace("detector:\n  ", "detector."),
    "one input": CLEAN.replace("[data/a.h5]", "data/a.h5"),
    "document marks": f"---\n{CLEAN}\n\n---\n",
}


def load(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_settings(path)


@pytest.mark.parametrize("form", SAVED)
def test_a_config_as_people_save_it(tmp_path, form):
    expected = {"seed": 1000, "inputs": [tmp_path / "data/a.h5"], "detector.name": "module0"}
    expected |= {"readout.threshold": 6500.5, "readout.noise": False}
    assert load(tmp_path / "c.yaml", SAVED[form]) == load_settings(expected)


@pytest.mark.parametrize("name", ["2024", "007", "1e3", "no", "2024-05-01", "1.10"])
def test_a_folder_may_look_like_a_number(tmp_path, name):
    assert load(tmp_path / "c.yaml", f"output: {name}").output == tmp_path / name


def test_a_list_of_boxes_is_read_like_the_rest(tmp_path):
    text = "detector: {pitch: 4e-1, boxes: [{X: [0, 3e1], Y: [0, 4], Z: [0, 4], Anode: HIGH}]}"
    (box,) = load(tmp_path / "c.yaml", text).detector.boxes
    assert (box.x, box.anode) == ((0, 30), "high")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "Seed: 2", "line 8: 'seed' is given twice, here and in line 1"),
        (CLEAN + "readout:\n  gain: 4", "line 8: 'readout' is given twice, here and in line 5"),
        (CLEAN + "readout.noise: true", "'readout.noise' is given twice"),
        (CLEAN.replace("6500.5", "6500,5"), "readout.threshold: .*'6500,5'; write a decimal point"),
        (CLEAN.replace("6500.5", "6.5 ke"), "readout.threshold: .*without a unit"),
        (CLEAN.replace("6500.5", "None"), "readout.threshold: .*leave it empty"),
        (CLEAN.replace("6500.5", "true"), "readout.threshold: should be a valid number"),
        (CLEAN.replace("1000", "1.5"), "seed: should be a valid integer"),
        (CLEAN.replace("1000", "1:30"), "seed: should be a valid integer"),
        (CLEAN.replace("  name", "\tname"), "line 4: is indented with a tab"),
        (CLEAN.replace("name: ", "name:"), "detector: .*a space after the colon"),
        (CLEAN.replace("  name", "  - name"), "detector: .*without dashes"),
        (CLEAN.replace("data", "d\xe4ta").encode("cp1252"), "line 2: .*save the file as UTF-8"),
        (CLEAN.replace("data/a.h5", r'"C:\data"'), "line 2: .*single quotes"),
        (CLEAN.replace("data/a.h5", "a.h5, ''"), "inputs, item 2: must name a file"),
        ("detector: {boxes: [{x: [0, 1], y: [0, 1]}]}", "detector.boxes, item 1, z: is missing"),
        ("seed:", "seed: is empty"),
        ("seed = 3", "'name: value'"),
    ],
)
def test_a_slip_is_named_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"c\.yaml: .*{message}"):
        load(tmp_path / "c.yaml", text)


def test_assignments_are_read_as_a_config_is():
    settings = load_settings(parse_assignments(["Seed=1", " seed =1e3", "inputs=[010, b]"]))
    assert (settings.seed, [path.name for path in settings.inputs]) == (1000, ["010", "b"])
    settings = load_settings(parse_assignments(["output=[a]{b}", "inputs={c}.h5"]))
    assert (settings.output.name, settings.inputs[0].name) == ("[a]{b}", "{c}.h5")
