import shutil

import pytest

from tests.workflow.support import run, small


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A folder with the input `a.h5`, and its finished run in two shards in `out`."""
    folder = tmp_path_factory.mktemp("original")
    run(small(folder), {"shards": 2})
    return folder


@pytest.fixture
def finished(original, tmp_path):
    """The settings of a copy of that run, in `tmp_path`."""
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    settings = small(tmp_path) | {"shards": 2}
    assert run(settings) == []
    return settings
