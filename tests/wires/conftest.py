import pytest

from tests.wire_support import small_files


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The settings of two small anodes that look at each other, with a toy response."""
    return small_files(tmp_path_factory.mktemp("small"))
