"""Whatever is cut from a file or changed in it, a reader gives sound values or an InputError."""

import bz2
import io
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import few_tracks, write_segments
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.response import read_response
from tred_stages.formats.segments import SegmentFile
from tred_stages.settings.load import load_settings
from tred_stages.settings.response import ResponseSettings

CSV = b'event_id,x_start,y_start,z_start,x_end,y_end,z_end,dE\n1,"0.5",0,0,1,1,1,2.5\n'
JSON = json.dumps({"depos": [{"t": 1, "x": 2.5, "y": 3, "z": 4, "q": 0.5, "s": 1}] * 2}).encode()
YAML = (
    b"seed: 1e3\nreadout: &a {threshold: 6000, noise: no}\ninputs:\n  - 'a.h5'\nshards: !!int 2\n"
)


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


@st.composite
def damaged(draw, content):
    content = bytearray(content)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(content) - 1))
        content[at] = draw(st.integers(0, 255) | st.sampled_from(b'\0\n ,"-e9[{:*&!'))
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


INPUTS = {
    "a.csv": CSV,
    "a.json": JSON,
    "a.json.bz2": bz2.compress(JSON),
    "a.npz": saved(np.savez, depo_data_0=-np.eye(7, 3), depo_info_0=np.zeros((4, 3), int)),
}


def check_segments(path):
    with suppress(InputError):
        for part in SegmentFile(path).slices():
            assert all(np.isfinite(part[name]).all() for name in ("start", "end", "t0", "energy"))
            assert (part["energy"] >= 0).all()
            assert not (part["electrons"] < 0).any()


@pytest.mark.parametrize("name", INPUTS)
@given(st.data())
def test_damaged_inputs(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(data.draw(damaged(INPUTS[name])))
    check_segments(path)


@given(st.data())
def test_damaged_rows_of_hdf5(tmp_path_factory, data):
    path = write_segments(tmp_path_factory.getbasetemp() / "damaged.h5", few_tracks())
    whole, size = path.read_bytes(), 5 * 11 * 8
    path.write_bytes(whole[:-size] + data.draw(damaged(whole[-size:])))
    check_segments(path)


TABLE = np.pad(np.full((1, 1, 2), 5.0), [(0, 2), (0, 2), (0, 0)])


@given(damaged(saved(np.save, TABLE)) | damaged(saved(np.savez_compressed, response=TABLE)))
def test_damaged_responses(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "damaged.npy"
    path.write_bytes(content)
    with suppress(InputError):
        table = read_response(path, ResponseSettings(tick=0.1, plane=1, bin_size=0.2))
        table.grid(0.4)
        assert table.current[0, 0].sum() * 0.1 == pytest.approx(1, abs=0.1)


@given(damaged(YAML))
def test_damaged_configs(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(content)
    try:
        settings = load_settings(path)
    except InputError as error:
        assert "damaged.yaml" in str(error)
    else:
        assert load_settings(settings.model_dump(mode="json")) == settings
