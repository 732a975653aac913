"""Which method of rasterize a user gets."""

import pytest
import yaml

from tests.support import ROOT
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

GRIDS = [
    ("rasterize", "quadrature", 2),
    ("rasterize", "boundary_aware", False),
    ("response", "sub_cells", 10),
    ("response", "edges", [0, 0.2, 0.5, 0.8, 1]),
    ("convolve", "method", "full_fft"),
]


def method(*sources):
    return load_settings(*sources).rasterize.method


def test_the_default_is_modal_also_through_the_full_config_and_recorded_settings():
    assert method() == method(ROOT / "config/config.yaml") == "modal"
    assert method(load_settings().model_dump(mode="json")) == "modal"


@pytest.mark.parametrize(("section", "name", "value"), GRIDS)
def test_a_grids_option_gives_that_grid_unless_a_method_is_named(section, name, value):
    option, edited = (
        {section: {name: value}},
        yaml.safe_load((ROOT / "config/config.yaml").read_text("utf-8")),
    )
    edited[section][name] = value
    assert method(option) == method(load_settings(), option) == method(edited) == "separable"
    assert method(option, {"seed": 3}) == "separable"
    assert method(option | {"rasterize.method": "modal"}) == "modal"
    assert method({"rasterize.method": "closed_form"}, option) == "closed_form"


def test_an_option_of_another_method_is_noted():
    def notices(**rasterize):
        return resolve(load_settings({"rasterize": rasterize, "response.modes": 6})).notices

    assert notices() == ()
    assert notices(quadrature=4) == (
        "response.modes has no effect with rasterize.method: separable",
    )
    assert notices(quadrature=4, method="modal")[0].startswith("rasterize.quadrature has no effect")
