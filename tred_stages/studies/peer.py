"""Run the peer, WireCell/tred (the code of the paper's authors), on our pieces and response."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.fft import next_fast_len

from tred_stages.detector.grid import uniform_edges
from tred_stages.errors import InputError
from tred_stages.sparse import Blocks
from tred_stages.studies import peer_driver
from tred_stages.studies.processes import run_module
from tred_stages.studies.workload import Workload
from tred_stages.transport.drift import PER_MICROSECOND
from tred_stages.transport.tables import Pieces

# Makes glibc reuse large allocations, as our stages do by themselves.
KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}


@dataclass(frozen=True)
class PeerRun:
    """The seconds that the peer took in each repeat, and the signal that it made."""

    wall_s: list[float]
    processor_s: list[float]
    signal: Blocks  # with no birth cut, and on an anode without edges


def check_peer(checkout: Path, workload: Workload) -> None:
    """Refuse a folder that is not the peer, and a response that it cannot take."""
    if not (checkout / "src" / "tred" / "graph.py").is_file():
        raise InputError(
            f"--peer {checkout}: not a checkout of WireCell/tred: no src/tred/graph.py"
        )
    response = workload.simulation.responses[workload.group]
    cells = response.grid.sub_cells
    if not np.allclose(response.grid.edges, uniform_edges(cells)):
        raise InputError("--peer: WireCell/tred needs equal sub-cells; leave out response.edges")
    if 2 * len(response.table) != (2 * response.reach + 1) * cells:
        raise InputError("--peer: WireCell/tred needs a response that covers whole pixels")


def run_peer(
    checkout: Path,
    workload: Workload,
    pieces: Pieces,
    repeats: int,
    folder: Path,
    variables: dict[str, str],
) -> PeerRun:
    """Drift, rasterize and convolve `pieces` with the peer, under the environment `variables`."""
    simulation, arrays = workload.simulation, pieces.to_numpy()
    response, tpc = simulation.responses[workload.group], int(pieces.plane[0])
    grid, medium = response.grid, simulation.setup.detector.tpcs[tpc].medium
    speed = float(simulation.transport().drift_speed[tpc])

    def in_space(points: np.ndarray) -> np.ndarray:
        """A piece's end in the peer's coordinates: the distance from the anode, then y and z."""
        distance = (points[:, -1] - arrays["birth"]) * speed + grid.plane
        return np.column_stack([distance, points[:, :-1]])

    # The sizes to which the peer pads its FFTs. It mirrors its whole output, so there must be no
    # spare pixels. It also cuts the output into blocks, so the ticks must fill whole blocks.
    width, ticks = peer_driver.BLOCK_PIXELS + 2 * response.reach, peer_driver.BLOCK_TICKS
    blocks = -(-(ticks + response.table.shape[-1] - 1) // ticks)
    length = ticks * next_fast_len(blocks, real=True)
    diffusion = [medium.longitudinal_diffusion, *[medium.transverse_diffusion] * 2]
    source, target = folder / "peer-input.npz", folder / "peer-output.npz"
    np.savez(
        source,
        place=np.column_stack([arrays["event"], arrays["plane"]]),
        birth=arrays["birth"] + grid.tick / 2,  # its grid points are in the middle of a tick
        electrons=arrays["electrons"].round(),
        start=in_space(arrays["start"]),
        end=in_space(arrays["end"]),
        table=response.table.cpu().numpy(),
        diffusion=np.array(diffusion) * PER_MICROSECOND,
        padded=[width, width, length],
        sub_cells=grid.sub_cells,
        cell=grid.widest_cell,
        tick=grid.tick,
        plane=grid.plane,
        speed=speed,
        device=str(simulation.device),
        repeats=repeats,
    )
    run_module(peer_driver.__name__, [checkout, source, target], variables)
    with np.load(target) as made:
        corners, data = (
            torch.tensor(made[n], device=simulation.device) for n in ("corners", "data")
        )
        signal = Blocks(corners.long(), data[:, None, None])
        return PeerRun(made["wall"].tolist(), made["processor"].tolist(), signal)
