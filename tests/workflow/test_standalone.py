import pytest

from tests.support import QUICK, few_tracks, segment, write_segments
from tred_stages import InputError
from tred_stages.workflow.execute import execute, standalone_job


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
