import pytest

from tests.support import ROOT
from tred_stages.errors import InputError
from tred_stages.settings import Settings
from tred_stages.settings.document import config_text, page_text
from tred_stages.settings.load import load_settings, parse_assignments


def test_the_config_file_and_the_page_follow_the_schema():
    assert (ROOT / "config/config.yaml").read_text() == config_text(), "run `make settings`"
    assert (ROOT / "docs/settings.md").read_text() == page_text(), "run `make settings`"
    assert load_settings(ROOT / "config/config.yaml") == Settings()


def test_later_sources_overlay_earlier_ones(tmp_path):
    config = tmp_path / "c.yaml"
    config.write_text("inputs: a.h5\nreadout: {threshold: 6e3, noise: no}\ntransport:\n")
    settings = load_settings(config, parse_assignments(["readout.noise=true", "seed=3"]))
    assert (settings.readout.threshold, settings.readout.noise, settings.seed) == (6000, True, 3)
    assert settings.inputs == [tmp_path / "a.h5"]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("readout.treshold=1", "did you mean 'readout.threshold'"),
        ("lifetime=1", "did you mean 'transport.lifetime'"),
        ("detector=2x2", "did you mean 'detector.name'"),
        ("readout.threshold=-1", "readout.threshold: should be greater than 0"),
        ("readout.threshold=nan", "readout.threshold: should be a finite number"),
        ("rasterize.quadrature=0", "rasterize.quadrature: must be sampling, exact"),
        ("device=gpu", "device: must be auto"),
        ("seed", "NAME=VALUE"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        load_settings(parse_assignments([assignment]))
