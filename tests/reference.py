"""The model as slow, dense float64 sums in NumPy. It shares no code with the product."""

import itertools

import numpy as np
from scipy.special import erf


def line_density(points, start, end, sigma):
    """A unit line charge blurred by a Gaussian, at `points` [..., d]."""
    offset, step = (points - start) / sigma, (end - start) / sigma
    length = np.linalg.norm(step)
    norm = np.prod(sigma) * (2 * np.pi) ** (len(sigma) / 2)
    if length < 1e-5:
        return np.exp(-((offset - step / 2) ** 2).sum(-1) / 2) / norm
    along = offset @ step / length
    across = np.maximum((offset**2).sum(-1) - along**2, 0)
    span = erf(along / 2**0.5) - erf((along - length) / 2**0.5)
    return np.exp(-across / 2) * span * (np.pi / 2) ** 0.5 / length / norm


def effective_charge(start, end, sigma, electrons, order=2):
    """A piece on a grid whose points are the integers: its first point, and a dense array."""
    first = np.floor(np.minimum(start, end) - 6 * sigma - 2).astype(int)
    last = np.ceil(np.maximum(start, end) + 6 * sigma + 2).astype(int)
    points = np.stack(np.meshgrid(*map(np.arange, first, last + 1, strict=True), indexing="ij"), -1)
    roots, weights = np.polynomial.legendre.leggauss(order)
    charge = np.zeros(points.shape[:-1])
    for node in itertools.product(range(order), repeat=len(first)):
        shift = roots[list(node)] / 2
        part = line_density(points + shift, start, end, sigma) * weights[list(node)].prod()
        for axis, moved in enumerate(shift):
            part = (1 - abs(moved)) * part + abs(moved) * np.roll(part, int(np.sign(moved)), axis)
        charge += part
    return first, charge * electrons / charge.sum()


def piece_charges(pieces, grid, order=2):
    """Each piece's number, first grid point and effective charge."""
    cell = np.array([grid.pitch / grid.sub_cells] * 2 + [grid.tick])
    arrays = pieces.to_numpy()
    for n, electrons in enumerate(arrays["electrons"]):
        start, end = (arrays[name][n] / cell - (0.5, 0.5, 0) for name in ("start", "end"))
        sigma = np.maximum(arrays["sigma"][n] / cell, 0.5)
        yield n, *effective_charge(start, end, sigma, electrons, order)


def direct_sum(pieces, grid, table, shapes, order=2):
    """The charge per tick on each pixel, as {(event, TPC, iy, iz): [(first tick, values)]}."""
    cells, table = grid.sub_cells, np.asarray(table)
    reach = len(table) // cells
    signals = {}
    for n, first, charge in piece_charges(pieces, grid, order):
        event, tpc = int(pieces.event[n]), int(pieces.plane[n])
        birth = np.floor(float(pieces.birth[n]) / grid.tick + 1e-5)
        spans = [first[axis] + np.arange(charge.shape[axis]) for axis in (0, 1)]
        pads = [
            range(max(0, span[0] // cells - reach), min(size, span[-1] // cells + reach + 1))
            for span, size in zip(spans, shapes[tpc], strict=True)
        ]
        for pad in itertools.product(*pads):
            a, b = (
                np.abs(span + 0.5 - (i + 0.5) * cells).astype(int)
                for span, i in zip(spans, pad, strict=True)
            )
            seen = np.ix_(a < len(table), b < len(table))
            response = table[np.ix_(a[a < len(table)], b[b < len(table)])]
            by_tick = np.tensordot(charge[seen], response, ((0, 1), (0, 1)))
            values = np.zeros(sum(by_tick.shape))
            for tick, row in enumerate(by_tick):
                values[tick : tick + len(row)] += row
            values[first[2] + np.arange(len(values)) < birth] = 0
            signals.setdefault((event, tpc, *pad), []).append((first[2], values))
    return signals


def signals_of(current):
    """A `Current` in the form that `direct_sum` gives."""
    blocks = current.ticks()
    signals = {}
    for corner, row in zip(blocks.corners.tolist(), blocks.flat.double().numpy(), strict=True):
        signals.setdefault(tuple(corner[:-1]), []).append((corner[-1], row))
    return signals


def accumulated(rows, first, stop):
    """The charge through the end of each tick from `first` to `stop`."""
    dense = np.zeros(stop - first)
    for tick, values in rows:
        dense[tick - first : tick - first + len(values)] += values
    return dense.cumsum()


def worst_deviation(found, expected):
    """The largest difference in accumulated charge, and the largest pixel charge expected."""
    worst = largest = 0.0
    for pixel in found.keys() | expected.keys():
        ours, theirs = found.get(pixel, []), expected.get(pixel, [])
        first = min(tick for tick, _ in ours + theirs)
        stop = max(tick + len(values) for tick, values in ours + theirs)
        reference = accumulated(theirs, first, stop)
        worst = max(worst, np.abs(accumulated(ours, first, stop) - reference).max())
        largest = max(largest, reference[-1])
    return worst, largest
