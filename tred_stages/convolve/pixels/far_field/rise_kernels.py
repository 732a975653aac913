"""How far the table's current alone can lift each pad, whenever the pad was last reset."""

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats2, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.convolve.pixels.far_field.current_kernels import PERIOD
from tred_stages.sparse.ticks import COARSE_BLOCK, COARSE_TICKS, SPAN

_NEVER = 2**62


@kernel
def greatest_rises(
    fine_keys: Ints2,
    fine: Floats2,
    coarse_keys: Ints2,
    coarse: Floats2,
    room: Doubles2,
    rises: Doubles1,
) -> None:
    """Fill `rises` [pads] with a bound on the charge that comes within any one stretch of time.

    The keys of the blocks ascend. Each is a pad's row in `rises`, and the block's corner in time.
    `room` is [2, COARSE_BLOCK].
    """
    totals, gains = room[0], room[1]  # of each coarse tick: all its charge, and the positive part
    next_fine = next_coarse = 0
    for pad in range(len(rises)):
        rise = above_lowest = 0.0
        while True:
            fine_period = _period(fine_keys, next_fine, pad, PERIOD)
            coarse_period = _period(coarse_keys, next_coarse, pad, COARSE_BLOCK)
            period = min(fine_period, coarse_period)
            if period == _NEVER:
                break
            for n in range(COARSE_BLOCK):
                totals[n] = coarse[next_coarse, n] if coarse_period == period else 0.0
                gains[n] = max(totals[n], 0.0)
            next_coarse += coarse_period == period
            while _period(fine_keys, next_fine, pad, PERIOD) == period:
                first = fine_keys[next_fine, 1] % PERIOD // COARSE_TICKS
                _add_fine(fine, next_fine, min(first, COARSE_BLOCK - SPAN), totals, gains)
                next_fine += 1
            for n in range(COARSE_BLOCK):
                rise = max(rise, above_lowest + gains[n])
                above_lowest = max(above_lowest + totals[n], gains[n])
        rises[pad] = rise


@step
def _period(keys: Ints2, block: int, pad: int, length: int) -> int:
    """The period of a block, in which times count `length` to a period; _NEVER if not the pad's."""
    return keys[block, 1] // length if block < len(keys) and keys[block, 0] == pad else _NEVER


@step
def _add_fine(fine: Floats2, block: int, first: int, totals: Doubles1, gains: Doubles1) -> None:
    """Add a fine block to the coarse ticks from `first` on."""
    for n in range(SPAN):
        total = gain = 0.0
        for tick in range(n * COARSE_TICKS, (n + 1) * COARSE_TICKS):
            total += fine[block, tick]
            gain += max(fine[block, tick], 0.0)
        totals[first + n] += total
        gains[first + n] += gain
