"""The compiled kernels for the last two products of `FastWireConvolver`, which pass over zeros.

Far neighbours use few of a block's features, and more than half of all slots begin no signal.
"""

from typing import NamedTuple

from tred_stages.compiled.arrays import Floats2, Floats3, Floats4, Ints1, Ints2
from tred_stages.compiled.kernel import kernel
from tred_stages.compiled.products import add_products, pad_lists
from tred_stages.compiled.vector import LANES, flat

CHUNK = 96  # rows that are done together, so that they stay in a CPU's nearest cache


class Sources(NamedTuple):
    """The blocks of charge, and where their signals go."""

    features: Floats2  # [blocks, features]
    first: Ints1  # the wire that is each block's lowest neighbour; it need not exist
    wires: Ints1  # in each block's plane
    shift: Ints1  # A block's signal on a wire begins in the slot `slots[shift + wire]`.
    slots: Ints1


class Room(NamedTuple):
    """Working space for one chunk: where each product is read, and where it is added."""

    sources: Ints1  # [CHUNK + TOGETHER]
    targets: Ints1  # [CHUNK + TOGETHER]


@kernel
def add_amplitudes(
    blocks: Sources, mixing: Floats4, terms: Ints2, room: Room, amplitudes: Floats2
) -> None:
    """amplitudes[slot, w] += Σ_f features[block, f] · mixing[neighbour, vector, f, lane].

    Waveform w is in that lane of that vector, and only the first `terms[neighbour, vector]`
    features count. The slot is that in which the block's signal begins on that neighbour. The last
    row of `amplitudes` is a spare.
    """
    features, width = flat(blocks.features), amplitudes.shape[1]
    for start in range(0, len(blocks.first), CHUNK):
        for neighbour in range(len(terms)):
            count = 0
            for block in range(start, min(start + CHUNK, len(blocks.first))):
                wire = blocks.first[block] + neighbour
                if wire >= 0 and wire < blocks.wires[block]:
                    room.sources[count] = block * blocks.features.shape[1]
                    room.targets[count] = blocks.slots[blocks.shift[block] + wire] * width
                    count += 1
            pad_lists(room.sources, room.targets, count, (len(amplitudes) - 1) * width)
            for vector in range(terms.shape[1]):
                used = terms[neighbour, vector]
                if used:
                    matrix, sums = flat(mixing[neighbour, vector]), flat(amplitudes)
                    own = sums[vector * LANES :]
                    add_products(room.sources, room.targets, count, features, matrix, used, own)


@kernel
def add_waveforms(
    amplitudes: Floats2, begun: Ints1, waveforms: Floats3, room: Room, ticks: Floats2
) -> None:
    """Add Σ_w amplitudes[slot, w] · waveforms[vector, w, lane] to the ticks from each slot on.

    `begun` lists the slots in which a signal begins. `ticks` is [slots, ticks of a run], and ends
    with spare room for one waveform.
    """
    rows, terms = flat(amplitudes), waveforms.shape[1]
    spare = ticks.size - len(waveforms) * LANES
    for start in range(0, len(begun), CHUNK):
        count = min(CHUNK, len(begun) - start)
        for row in range(count):
            room.sources[row] = begun[start + row] * amplitudes.shape[1]
            room.targets[row] = begun[start + row] * ticks.shape[1]
        pad_lists(room.sources, room.targets, count, spare)
        for vector in range(len(waveforms)):
            matrix, later = flat(waveforms[vector]), flat(ticks)[vector * LANES :]
            add_products(room.sources, room.targets, count, rows, matrix, terms, later)
