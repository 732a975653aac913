import numpy as np
import pytest
import torch

from tests.support import QUICK, few_tracks, write_segments
from tred_stages import InputError, Simulation

# Long enough to have a coarse tail.
SETTINGS = QUICK | {"response.ticks": 400, "transport.fluctuations": True}


@pytest.mark.parametrize("quadrature", [2, "exact"])
def test_no_tensor_is_made_on_the_default_device(tmp_path, quadrature):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    settings = SETTINGS | {"device": "cpu", "rasterize.quadrature": quadrature}
    with torch.device("meta"):
        hits = Simulation(settings).run(path).hits
    assert len(hits) > 20
    assert np.array_equal(hits, Simulation(settings).run(path).hits)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_the_hits_of_the_cpu(tmp_path):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    cpu, cuda = (Simulation(SETTINGS, {"device": d}).run(path).hits for d in ("cpu", "cuda"))
    assert np.array_equal(cpu[["t", "iy", "iz"]], cuda[["t", "iy", "iz"]])
    assert np.allclose(cpu["charge"], cuda["charge"], atol=1)


def test_a_missing_device_is_refused():
    with pytest.raises(InputError, match="cuda:63"):
        Simulation(QUICK, {"device": "cuda:63"})
