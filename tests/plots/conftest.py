import pytest

from tests.support import QUICK, few_tracks, run_in_process, write_segments

ODD_NAME = "a <img src=x onerror=document.title='run'> $^$ & é"


@pytest.fixture(scope="package")
def pixel_run(tmp_path_factory):
    """The settings of a finished run whose input has an awkward name, and its result folder."""
    folder = tmp_path_factory.mktemp("pictures")
    path = write_segments(folder / f"{ODD_NAME}.h5", few_tracks())
    settings = QUICK | {"inputs": [path], "output": folder, "readout.threshold": 6000}
    run_in_process(settings)
    return settings, folder / ODD_NAME
