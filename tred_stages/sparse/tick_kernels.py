"""The compiled form of `sparse.ticks.refine`."""

from tred_stages.compiled.arrays import Floats1, Floats2
from tred_stages.compiled.kernel import step
from tred_stages.compiled.vector import LANES, load, load_one, store
from tred_stages.sparse.ticks import BLOCK_TICKS, SPAN


@step
def refine_span(coarse: Floats1, at: int, refinement: Floats2, ticks: Floats1, to: int) -> None:
    """Add to `ticks[to:]` the ticks of the span whose coarse ticks begin at `coarse[at]`."""
    for tick in range(0, BLOCK_TICKS, LANES):
        total = load(ticks, to + tick)
        for number in range(SPAN):
            total += load_one(coarse, at + number) * load(refinement, (number, tick))
        store(ticks, to + tick, total)
