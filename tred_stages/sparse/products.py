"""Products of very many rows with small matrices."""

from __future__ import annotations

import torch
from torch import Tensor

# With fewer multiplications, preparing oneDNN's kernel takes longer than it saves.
_LEAST_WORK = 2 * 10**7


def tall_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows` [n, k] @ `matrix` [k, m]."""
    return sliding_product(rows, matrix[None])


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
