"""When compiled kernels may do the work of a torch module."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual


def suits_kernels(*tensors: Tensor) -> bool:
    """Whether tensors are on the CPU, and no derivative of either kind is to pass through them."""
    tracked = torch.is_grad_enabled()
    return all(
        each.device.type == "cpu"
        and not (tracked and each.requires_grad)
        and unpack_dual(each).tangent is None
        for each in tensors
    )
