"""The compiled kernels that sum the amplitudes of neighbouring blocks on each pad.

A *sum* is a pad's amplitudes for one *moment*: one run of ticks, and one birth.
"""

from typing import NamedTuple

from tred_stages.compiled.arrays import Bytes2, Floats2, Ints1, Ints2, Words2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, filled, store
from tred_stages.convolve.pixels.amplitude_kernels import Offsets, add_on_pad
from tred_stages.sparse.ticks import NEVER


class Sources(NamedTuple):
    """A batch of sorted blocks, by pixel."""

    pixels: Ints2  # [pixels, 4] event, plane, y, z
    keys: Ints1  # [pixels] ascending
    starts: Ints1  # [pixels + 1] among the blocks
    shifts: Ints1  # [offsets] what an offset adds to a key
    moment: Ints1  # [blocks] a row of `moments`
    moments: Ints2  # [moments, 2] tick and birth, ascending
    reaches: Bytes2  # [blocks, pads of the quadrant] whether a block induces anything there
    anodes: Ints2  # [planes, 2] the numbers of pads


class Workspace(NamedTuple):
    """Room for `list_sums`."""

    cursor: Ints1  # [offsets] the next pixel of each; zeros at first
    ahead: Ints1  # [offsets] the key of the pad that this pixel reaches
    seen: Ints1  # [offsets] those that reach the present pad
    sum_of: Ints1  # [moments] the latest sum of each; -1 at first
    found: Ints1  # [moments + 1] those of the present pad


@step
def _sort(values: Ints1) -> None:
    """Shell's sort, in place. Most lists here are short, and nearly in order."""
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap:
        for place in range(gap, len(values)):
            value = values[place]
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@step
def _next_pad(sources: Sources, space: Workspace) -> int:
    """Move on to the next pad. Returns how many offsets it is `seen` from: 0 after the last one."""
    key, count = NEVER, 0
    for ahead in space.ahead:
        key = min(key, ahead)
    if key == NEVER:
        return 0
    for offset in range(len(space.ahead)):
        space.seen[count] = offset
        count += int(space.ahead[offset] == key)
    for offset in space.seen[:count]:
        pixel = space.cursor[offset] + 1
        space.cursor[offset] = pixel
        more = pixel < len(sources.keys)
        space.ahead[offset] = sources.keys[pixel] + sources.shifts[offset] if more else NEVER
    return count


@step
def _moments(seen: Ints1, first: int, sources: Sources, offsets: Offsets, space: Workspace) -> int:
    """List the present pad's moments in order, and count them. Its sums start at `first`."""
    found = 0
    for offset in seen:
        pixel, image = space.cursor[offset] - 1, offsets.pad[offset]
        for block in range(sources.starts[pixel], sources.starts[pixel + 1]):
            moment = sources.moment[block]
            is_new = (sources.reaches[block, image] != 0) & (space.sum_of[moment] < first)
            space.sum_of[moment] = max(space.sum_of[moment], first if is_new else -1)
            space.found[found] = moment
            found += int(is_new)
    _sort(space.found[:found])
    return found


@step
def _note_targets(
    seen: Ints1, sources: Sources, offsets: Offsets, space: Workspace, targets: Words2
) -> None:
    """Note which of the present pad's sums each block adds to."""
    for offset in seen:
        pixel, image = space.cursor[offset] - 1, offsets.pad[offset]
        for block in range(sources.starts[pixel], sources.starts[pixel + 1]):
            target = space.sum_of[sources.moment[block]]
            targets[block, offset] = target if sources.reaches[block, image] else -1


@kernel
def list_sums(
    sources: Sources, offsets: Offsets, space: Workspace, corners: Ints2, targets: Words2
) -> int:
    """List the sums' `corners` in order, and return their number.

    Each offset moves the sorted pixels to sorted pads, so the pads come from merging those lists.
    `targets` [blocks, offsets] must come as -1, and gets the sum that a block adds to there.
    """
    for offset in range(len(space.ahead)):
        space.ahead[offset] = sources.keys[0] + sources.shifts[offset]
    count, seen = 0, _next_pad(sources, space)
    while seen:
        offset = space.seen[0]
        source = sources.pixels[space.cursor[offset] - 1]
        event, plane = source[0], source[1]
        y, z = source[2] + offsets.y[offset], source[3] + offsets.z[offset]
        rows, columns = sources.anodes[plane, 0], sources.anodes[plane, 1]
        if min(y, z) >= 0 and y < rows and z < columns:
            found = _moments(space.seen[:seen], count, sources, offsets, space)
            for moment in space.found[:found]:
                corner = corners[count]
                corner[0], corner[1], corner[2], corner[3] = event, plane, y, z
                corner[4], corner[5] = sources.moments[moment, 0], sources.moments[moment, 1]
                corner[6], space.sum_of[moment] = 0, count
                count += 1
            _note_targets(space.seen[:seen], sources, offsets, space, targets)
        seen = _next_pad(sources, space)
    return count


@kernel
def add_to_sums(amplitudes: Floats2, targets: Words2, offsets: Offsets, sums: Floats2) -> None:
    """Fill `sums` [n, waveforms] with what each block's `amplitudes` give its `targets`."""
    for number in range(len(sums)):
        for waveform in range(0, sums.shape[1], LANES):
            store(sums, (number, waveform), filled(0.0))
    for block in range(len(targets)):
        for offset in range(targets.shape[1]):
            target = targets[block, offset]
            if target >= 0:
                add_on_pad(amplitudes[block], offset, offsets, sums[target])
