import os
import sys
from copy import deepcopy
from functools import lru_cache

# Tests run two at a time. One thread each keeps them from fighting.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

from tests.support import DATA, simulation
from tests.wire_support import small_files
from tred_stages.detector.grid import Tabulated
from tred_stages.response.pixels.module import PixelResponse
from tred_stages.response.wires.module import WireResponse
from tred_stages.settings.response import ResponseSettings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def remembering(kind):
    """The `forward` of a kind of response, which solves each response once and then copies it."""
    solve = kind.forward

    @lru_cache(16)
    def solved(grid, source, given, options, state):
        settings = ResponseSettings.model_validate_json(given)
        return solve(kind(grid, source, settings), torch.device("cpu"), **dict(options))

    def forward(self, device, **options):
        is_watched = sys.getprofile() or torch.get_default_device().type != "cpu"
        if is_watched or device.type != "cpu" or isinstance(self.source, Tabulated):
            return solve(self, device, **options)
        state = torch.get_num_threads(), torch.is_inference_mode_enabled()
        given = self.settings.model_dump_json(exclude_unset=True)
        return deepcopy(solved(self.grid, self.source, given, tuple(options.items()), state))

    return forward


@pytest.fixture(scope="session", autouse=True)
def responses_are_solved_once():
    """Hundreds of tests need one of the same few responses, which takes a second to solve."""
    with pytest.MonkeyPatch.context() as patch:
        for kind in (PixelResponse, WireResponse):
            patch.setattr(kind, "forward", remembering(kind))
        yield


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
