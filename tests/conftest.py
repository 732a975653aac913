import os

# Tests run two at a time. One thread each keeps them from fighting.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.support import DATA, simulation
from tests.wire_support import small_files

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of other groups' real files."""
    if not DATA.is_dir():
        pytest.skip("needs other groups' real files, in ../shared/data or in $TRED_DATA")
    return DATA


@pytest.fixture(scope="session")
def module0():
    """Module 0 with default settings."""
    return simulation()


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The settings of two small anodes that look at each other, with a toy response."""
    return small_files(tmp_path_factory.mktemp("small"))
