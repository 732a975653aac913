"""The few functions across a pitch that describe a response best, on either axis.

They are the constant, and the leading singular vectors of the accumulated response as diffusion
lets charge see it. Each is even or odd. Charge is held in those, each scaled by its importance, so
that most weights are small and stores compress.

The response is held for mixtures of them that are 1 at a point of their own and 0 at the others'
points. Those mirror each other as sub-cells do, so whatever takes a grid's table takes this one.
"""

from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.detector.grid import MODE_EDGES
from tred_stages.response.pixels.samples import Samples

Array = NDArray[np.float64]

# Errors are judged after these blurs across, in pitches: from millimetres of drift to decimetres.
_BLURS = (0.015, 0.04, 0.1)
_BLUR_TICKS = 4  # and after a mean over so many ticks
_LARGEST_MODE = 0.1  # so that rounding a weight does about as little as rounding a sub-cell
_NEAREST = 1  # Pads further away than this see too smooth a response to matter.


def modes_of(samples: Samples, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """At most `count` modes: `shapes` and `to_cells` as in `Modes`, and the table of those cells.

    Within a pixel the response is read as linear between its points, and as flat beyond them.
    """
    edges, points = np.array(MODE_EDGES), len(samples.centres)
    nodes, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    hats = np.stack([np.interp(nodes, samples.centres, hat) for hat in np.eye(points)], 1)
    gram, metric = _gram(samples, widths @ hats), hats.T @ _blurred_metric(nodes, widths) @ hats
    products = gram.cpu().numpy()
    even, odd = _leading(products, metric, min(count, points) // 2)

    def projection(functions: Array) -> Array:
        return np.linalg.solve(functions.T @ metric @ functions, functions.T @ metric)

    modes, cells = np.block([[even[::-1], -odd[::-1]], [even, odd]]), _cardinal((even, odd))
    modes /= np.sqrt(widths @ (hats @ modes) ** 2)
    power = np.einsum("ip,pq,iq->i", projection(modes), products, projection(modes))[1:]
    modes[:, 1:] *= _LARGEST_MODE * np.sqrt((power / (power.max() + 1e-30)).clip(min=1e-4))
    modes[:, 0] = 1 - modes[:, 1:].sum(1)  # so that a block's sum is its charge
    table = samples.table(gram.new_tensor(projection(cells)))
    return gram.new_tensor(hats @ modes), gram.new_tensor(projection(modes) @ cells), table


def _gram(samples: Samples, shares: Array) -> Tensor:
    """The Gram matrix [points, points] of the responses along one axis, summed over all else."""
    grams = []
    for y, z in product(range(min(samples.reach, _NEAREST) + 1), repeat=2):
        part = samples.accumulated(y, z)
        part = part.unfold(-1, min(_BLUR_TICKS, part.shape[-1]), 2).mean(-1)
        # There are two such pads for each axis on which they are off the centre.
        scale = part.new_tensor(shares * 2 ** (min(y, 1) + min(z, 1))).sqrt()[:, None]
        for turned in (part, part.transpose(0, 1)):
            rows = (turned * scale).flatten(1)
            grams.append(rows @ rows.T)
    return torch.stack(grams).sum(0)


def _blurred_metric(nodes: Array, widths: Array) -> Array:
    """The mean square of a function on one pixel, as Gaussians anywhere see it."""
    distance = nodes[:, None] - nodes
    overlap = sum(np.exp(-((distance / blur / 2) ** 2)) / blur for blur in _BLURS)
    # A little of the plain mean square keeps what no blur shows from growing large.
    return overlap * widths[:, None] * widths + np.diag(widths) * 1e-2


def _leading(gram: Array, metric: Array, count: int) -> tuple[Array, Array]:
    """The best `count` even modes, from the constant on, and odd ones: each on the upper half."""
    identity, found = np.eye(len(gram)), []
    half = len(gram) // 2
    for sign in (1, -1):
        fold = (identity + sign * identity[::-1])[half:]
        root = np.linalg.cholesky(fold @ metric @ fold.T).T
        weighted = root @ fold @ gram @ fold.T @ root.T
        if sign > 0:  # The constant comes first, whatever the response.
            constant = root.sum(1) / np.linalg.norm(root.sum(1))
            first = np.outer(constant, constant)
            rest = np.eye(half) - first
            weighted = rest @ weighted @ rest + first * (1 + np.trace(weighted))
        found.append(np.linalg.solve(root, np.linalg.eigh(weighted)[1][:, ::-1][:, :count]))
    return found[0], found[1]


def _cardinal(halves: tuple[Array, Array]) -> Array:
    """Mixtures [points, modes] that are 1 at one point each. Elimination chooses the points."""
    rests, chosen = np.stack(halves), []
    for mode in range(rests.shape[2]):
        chosen.append(point := int(np.abs(rests[:, :, mode].prod(0)).argmax()))
        rests = (
            rests
            - rests[:, :, mode, None] * (rests[:, point] / rests[:, point, mode, None])[:, None]
        )
    even, odd = (each @ np.linalg.inv(each[sorted(chosen)]) for each in halves)
    upper = np.concatenate([(even - odd)[::-1], even + odd]) / 2
    return np.concatenate([upper[::-1, ::-1], upper], 1)
