import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tred_stages.errors import InputError
from tred_stages.files.reading import MOST_YAML_BYTES, read_yaml
from tred_stages.files.yaml_text import parse_yaml

WORDS = st.text("abn oy:#'-~.1", max_size=5)
TREES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.integers(), inner),
    max_leaves=12,
)


@given(TREES, st.booleans())
def test_any_tree_comes_back_as_it_was_written(tree, flow):
    text = yaml.safe_dump([tree, tree], default_flow_style=flow, sort_keys=False)
    assert parse_yaml(text, "f") == [tree, tree]


def test_merges_and_exponents():
    text = "a: &a {x: 5.0e3, y: 1e-3}\nb: {y: '1e3', <<: [*a, {x: 0, z: 1}]}"
    assert parse_yaml(text, "f")["b"] == {"x": 5000, "y": "1e3", "z": 1}


def test_a_real_layout_is_read_as_pyyaml_reads_it(data):
    path = data / "geometry/multi_tile_layout-2.4.16.yaml"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    assert read_yaml(path) == yaml.load(path.read_text(), loader)


def chain(link, count):
    return "a0: &a0 [x]\n" + "".join(
        f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * link)}]\n" for n in range(count)
    )


REFUSED = {
    "deeper than the limit": "a: " + "[" * 100_000,
    "line 32: is nested deeper": chain(1, 50),
    "limit of 1,000,000 values": chain(9, 12),
    "no earlier value's anchor": "a: &a [*a]",
    "larger than 8 MB": "#" * (MOST_YAML_BYTES + 1),
    "is not allowed": "a: !!python/object/apply:builtins.print [1]",
    "could not determine a constructor": "a: !!python/name:builtins.print ''",
    "is no valid timestamp": "a: 2024-13-45",
    "line 3: begins a second document": "a: 1\n---\nb: 2",
    "binary data": "a: 1\0\0",
    "expected lines of the form": "- a",
}


@pytest.mark.parametrize("message", REFUSED)
def test_limits_and_foreign_content(tmp_path, message):
    (tmp_path / "a.yaml").write_text(REFUSED[message])
    with pytest.raises(InputError, match=rf"a\.yaml: .*{message}"):
        read_yaml(tmp_path / "a.yaml")
