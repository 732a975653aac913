"""Products of very many rows with small matrices."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# With fewer multiplications, preparing oneDNN's kernel takes longer than it saves.
_LEAST_WORK = 2 * 10**7


def tall_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows` [n, k] @ `matrix` [k, m]."""
    return sliding_product(rows, matrix[None])


def placed(parts: Iterable[tuple[Tensor, Tensor]], result: Tensor) -> Tensor:
    """`result` with its rows replaced: each of `parts` has some rows' numbers, and their values."""
    tracked = []
    for rows, values in parts:
        if values.requires_grad or unpack_dual(values).tangent is not None:
            tracked.append((rows, values))  # Each write would copy the whole of a gradient.
            continue
        target, source = result.flatten(1), values.flatten(1)
        if source.is_cpu and source.shape[1] % 4 == 0:
            # A CPU copies these number by number, so the widest numbers are the fastest.
            target, source = target.view(torch.complex128), source.view(torch.complex128)
        target.index_copy_(0, rows, source)
    return result.index_copy(0, *map(torch.cat, zip(*tracked, strict=True))) if tracked else result


def stacked_products(first: Tensor, factors: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """The rows of `first` [n, m], and then each product of two `factors`, cut into rows of m."""
    width = first.shape[1]
    if first.requires_grad or any(rows.requires_grad for rows, _ in factors):
        # Each write into one array would copy the whole of its gradient.
        return torch.cat([first, *((rows @ matrix).view(-1, width) for rows, matrix in factors)])
    sizes = [len(rows) * matrix.shape[1] // width for rows, matrix in factors]
    result, done = first.new_empty(len(first) + sum(sizes), width), len(first)
    result[:done] = first
    for size, (rows, matrix) in zip(sizes, factors, strict=True):
        if size:
            result[done : done + size].view(len(rows), -1).addmm_(rows, matrix, beta=0)
        done += size
    return result


def sliding_product(rows: Tensor, matrices: Tensor) -> Tensor:
    """Row i of the result is the sum over j of `rows[i + j] @ matrices[j]`.

    On a CPU this is a convolution by oneDNN, which can be several times as fast as BLAS at these
    shapes. A GPU's convolutions would round to fewer bits than its matrix products.
    """
    count = len(rows) - len(matrices) + 1
    suits = rows.is_cpu and rows.dtype == torch.float32 and count * matrices.numel() >= _LEAST_WORK
    if suits and torch.backends.mkldnn.is_available():  # type: ignore[no-untyped-call,unused-ignore]
        image = rows.contiguous()[None, None].permute(0, 3, 1, 2)
        kernel = matrices.permute(2, 0, 1).contiguous()[:, None].permute(0, 3, 1, 2)
        result = torch.mkldnn_convolution(image, kernel, None, (0, 0), (1, 1), (1, 1), 1)
        return result[0, :, 0].T.contiguous()
    total = rows[:count] @ matrices[0]
    for shift in range(1, len(matrices)):
        total.addmm_(rows[shift : shift + count], matrices[shift])
    return total
