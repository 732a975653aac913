"""The far field by a float64 direct sum of the closed form. It shares no code with the product."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc


def potential(y, z, height, side, depth, images=5):
    """Of a square pad in a grounded anode, with the cathode by images. All in cm."""
    total = 0.0
    for a in (-1, 1):
        for b in (-1, 1):
            u, v = side / 2 + a * y, side / 2 + b * z
            total = total + np.arctan2(u * v, height * np.sqrt(u * u + v * v + height * height))
    # The images are far enough to be points, and an integral takes the rest of their series.
    squared = y * y + z * z
    for n in range(1, images + 1):
        for above in (height + 2 * n * depth, height - 2 * n * depth):
            distance = squared + above * above
            total = total + side * side * above / (distance * np.sqrt(distance))
    ends = [(squared + ((2 * images + 1) * depth + s * height) ** 2) ** -0.5 for s in (1, -1)]
    return (total + side * side * (ends[0] - ends[1]) / (2 * depth)) / (2 * np.pi)


def beyond_the_table(pieces, anode, centre):
    """Weighted electrons: charge, y and z from `centre`, arrival and birth, in cm and µs."""
    start, end, sigma = (x.detach().numpy() for x in (pieces.start, pieces.end, pieces.sigma))
    half = (anode.reach + 0.5) * anode.pitch
    margin = abs((start + end)[:, :2] / 2 - centre).max(1) - half
    counts = np.select([abs(margin) < 0.5, margin < 0, margin < 2], [32, 0, 8], 2) * (
        8 if len(pieces) < 30 else 1
    )
    order = np.argsort(-counts, kind="stable")
    piece = np.repeat(order, counts[order])
    # Runs of a power of 2, in opposite pairs, so that each piece keeps its centroid.
    draws = qmc.Sobol(4, seed=0).random_base2(len(piece).bit_length())[: len(piece) // 2]
    draws = np.stack([draws, 1 - draws], 1).reshape(-1, 4)
    mean, sigma = start[piece] + (end - start)[piece] * draws[:, :1] - [*centre, 0], sigma[piece]
    arrival = mean[:, 2] + sigma[:, 2] * ndtri(draws[:, 3]) + anode.plane / anode.speed
    # The table's edges cut each blur into nine parts. Each outer one gets its exact share.
    edges = ndtr((np.array([-np.inf, -half, half, np.inf])[:, None, None] - mean) / sigma)[..., :2]
    shares = np.diff(edges, axis=0)
    places = mean[:, :2] + sigma[:, :2] * ndtri(edges[:-1] + shares * draws[:, 1:3])
    share = shares[:, None, :, 0] * shares[:, :, 1]
    share[1, 1] = 0
    a, b, n = (share > 1e-7).nonzero()
    charge = (pieces.electrons.detach().numpy() / counts.clip(1))[piece[n]] * share[a, b, n]
    return charge, places[a, n, 0], places[b, n, 1], arrival[n], pieces.birth.numpy()[piece[n]]


def accumulated(pieces, anode, pad, times):
    """The charge that the part of `pieces` beyond its table has induced on `pad` by `times`."""
    centre = (np.array(pad) + 0.5) * anode.pitch
    charge, y, z, arrival, birth = beyond_the_table(pieces, anode, centre)
    heights = anode.speed * (arrival - np.maximum(np.r_[-np.inf, times][:, None], birth)).clip(0)
    if not len(charge):
        return np.zeros(len(times))
    # The closed form at so many heights for each point that a line between them is right to 1e-3.
    top = np.log1p(heights.max() / anode.pitch + 1e-3)
    levels = anode.pitch * np.expm1(np.linspace(0, top, 97))
    table = potential(y, z, levels[:, None], anode.pad * anode.pitch, anode.depth).ravel()
    below = np.minimum((np.log1p(heights / anode.pitch) / top * 96).astype(int), 95)
    part = (heights - levels[below]) / np.diff(levels)[below]
    index = below * len(charge) + np.arange(len(charge))
    level = (table[index] * (1 - part) + table[index + len(charge)] * part) @ charge
    return level[1:] - level[0]
