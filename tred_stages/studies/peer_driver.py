"""Time WireCell/tred on pieces from a file. `studies.peer` runs this in a process of its own.

Its driver needs CUDA, so its modules are called directly, with that driver's sizes and order.
"""

import math
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tred_stages.studies.measure import clock

RASTER_BATCH, CONVOLUTION_BATCH = 100, 50
BLOCK_PIXELS, BLOCK_TICKS = 4, 32

# Our pieces hold the electrons that arrive, so the peer must not attach any more of them.
_NO_ATTACHMENT = 1e30  # µs


class _Peer:
    def __init__(self, given: dict[str, Any]) -> None:
        # The peer gives two functions to TorchScript, which newer PyTorch lacks.
        vars(torch.jit).setdefault("script", lambda function: function)
        graph, response = import_module("tred.graph"), import_module("tred.response")
        self.blocking, self.chunking = (
            import_module("tred.blocking"),
            import_module("tred.chunking"),
        )
        self.device = torch.device(str(given["device"]))
        cells, table = int(given["sub_cells"]), given["table"]
        speed, tick, cell = (float(given[name]) for name in ("speed", "tick", "cell"))
        self.response = response.ndlarsim(table, table.shape[:2], cells).to(self.device)
        self.least_sigma = torch.tensor([tick * speed, cell, cell], device=self.device) / 2
        diffusion, plane = torch.tensor(given["diffusion"]), float(given["plane"])
        block = (*[math.gcd(BLOCK_PIXELS, int(given["padded"][0]))] * 2, BLOCK_TICKS)
        self.modules = torch.nn.ModuleList(
            [
                graph.Drifter(diffusion, _NO_ATTACHMENT, -speed, drtoa=plane),
                graph.Raster(-speed, (cell, cell, tick)),
                graph.ChunkSum((BLOCK_PIXELS * cells, BLOCK_PIXELS * cells, BLOCK_TICKS)),
                graph.LacedConvo((cells, cells, 1), o_shape=tuple(given["padded"].tolist())),
                graph.ChunkSum(block, method="chunksum_inplace_v2"),
            ]
        ).to(self.device)

    def current(self, *columns: Any) -> Any:
        """What the pieces of one event and TPC induce, from their time, charge and two ends."""
        drift, raster, bin_charge, convolve, bin_current = self.modules
        sigma, *others = drift(*(torch.tensor(column, device=self.device) for column in columns))
        drifted = [sigma.clamp(min=self.least_sigma), *others]
        sums = []
        for batch in zip(*(column.split(RASTER_BATCH) for column in drifted), strict=True):
            parts = self.blocking.iter_chunk_block(bin_charge(raster(*batch)), CONVOLUTION_BATCH)
            sums.append(self._sum([bin_current(convolve(part, self.response)) for part in parts]))
        return self._sum(sums)

    def _sum(self, blocks: list[Any]) -> Any:
        return self.chunking.accumulate(self.blocking.concat_blocks(blocks))


def _main(checkout: Path, source: Path, target: Path) -> None:
    given = dict(np.load(source))
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(checkout / "src"))
    try:
        peer = _Peer(given)
    except (ImportError, AttributeError, TypeError) as error:
        print(f"--peer {checkout}: cannot be used as commit 79e5589 is: {error}", file=sys.stderr)
        sys.exit(2)
    places = np.unique(given["place"], axis=0)
    columns = [given[name] for name in ("birth", "electrons", "start", "end")]
    batches = [[c[(given["place"] == place).all(1)] for c in columns] for place in places]
    wall, processor = [], []
    with torch.no_grad():
        for _ in range(int(given["repeats"])):
            started = clock(), time.process_time()
            currents = [peer.current(*batch) for batch in batches]
            wall.append(clock() - started[0])
            processor.append(time.process_time() - started[1])
    corners = [
        np.hstack([np.tile(place, (len(current.location), 1)), current.location.cpu().numpy()])
        for place, current in zip(places, currents, strict=True)
    ]
    data = torch.cat([current.data for current in currents]).cpu().numpy()
    np.savez(target, wall=wall, processor=processor, corners=np.vstack(corners), data=data)


if __name__ == "__main__":
    _main(*map(Path, sys.argv[1:]))
