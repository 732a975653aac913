from pathlib import Path

import pytest

from tests.support import QUICK, few_tracks, segment, write_segments
from tred_stages import InputError
from tred_stages.workflow.run.execute import execute, standalone_job


def transported(folder, settings, rows):
    source = write_segments(folder / "a.h5", rows)
    execute(*standalone_job("transport", folder / "p.zarr", [settings], source=source))
    return [folder / "p.zarr"]


def test_a_setting_of_an_earlier_stage_is_refused_not_recorded(tmp_path):
    stores = transported(tmp_path, QUICK, few_tracks())
    with pytest.raises(InputError, match=r"transport\.lifetime.*run transport again"):
        standalone_job("rasterize", tmp_path / "q.zarr", [{"transport.lifetime": 10}], stores)


def test_a_wire_store_hands_on_its_period(tmp_path):
    settings = {"detector.name": "protodune-sp", "continuous.period": 0.4}
    stores = transported(tmp_path, settings, [segment((300, 300, 100))])
    _, setup = standalone_job("rasterize", tmp_path / "q.zarr", [], stores)
    assert setup.groups[0].grid.tick == 0.4


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Stores of charge and of a response, with today's default method and pad."""
    folder = tmp_path_factory.mktemp("made")
    given = {"detector.name": "singlecube", "response": {"pixels": 1, "plane": 0.6}}
    stores = transported(folder, given, [segment((0, 0, 0))])
    execute(*standalone_job("response", folder / "r.zarr", [given]))
    stores.append(folder / "r.zarr")
    execute(*standalone_job("rasterize", folder / "q.zarr", [], stores))
    return given, [folder / "q.zarr", folder / "r.zarr"]


def test_a_config_with_the_first_releases_defaults_suits_todays_stores(made, tmp_path):
    spelled = {"rasterize.method": "separable", "response": {"pad": 0.8, "sub_cells": 10}}
    _, setup = standalone_job("convolve", tmp_path / "c.zarr", [spelled], made[1])
    assert (setup.modal, setup.settings.response.pad) == (True, None)
    assert "rasterize.method stays as the stores were made: modal" in setup.notices
    with pytest.raises(InputError, match=r"response\.pad.*run response again"):
        standalone_job("convolve", tmp_path / "c.zarr", [{"response.pad": 0.6}], made[1])


def test_a_config_with_todays_defaults_suits_the_first_releases_stores(tmp_path):
    stores = sorted((Path(__file__).parents[1] / "store/version1").glob("*/cache/convolve/*.zarr"))
    spelled = {"rasterize.method": None, "response.pad": None}
    _, setup = standalone_job("readout", tmp_path / "h.zarr", [spelled], stores[:1])
    assert (setup.modal, setup.settings.response.pad) == (False, 0.8)


@pytest.mark.parametrize("other", [{"transport.field": 0.273}, {"transport.temperature": 90}])
def test_a_response_on_the_same_grid_but_for_other_argon_is_refused(made, other, tmp_path):
    given, (_, response) = made
    stores = [*transported(tmp_path, given | other, [segment((0, 0, 0))]), response]
    with pytest.raises(InputError, match=r"solved at \[\[0\.5, 87\.17\]\]"):
        execute(*standalone_job("rasterize", tmp_path / "q.zarr", [], stores))
