"""Counter-based random numbers: a value depends on what it is for, never on when it is drawn.

The mixing function is the finaliser of SplitMix64 (Steele, Lea and Flood, OOPSLA 2014).
"""

import hashlib

import torch
from torch import Tensor

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


def root_key(seed: int, stem: str, purpose: str) -> int:
    """The 64-bit key from which all numbers for one `purpose` and input file descend."""
    text = f"{seed}\0{stem}\0{purpose}".encode(errors="surrogateescape")
    return int.from_bytes(hashlib.sha256(text).digest()[:8], "little", signed=True)


def derive(key: Tensor | int, first: Tensor, *more: Tensor | int) -> Tensor:
    """An independent int64 key for each combination of counters, which broadcast."""
    mixed = _mix(first * _GOLDEN + key)
    for counter in more:
        mixed = _mix(torch.as_tensor(counter, device=mixed.device) * _GOLDEN + mixed)
    return mixed


def normal(key: Tensor) -> Tensor:
    """One standard normal float64 number for each key."""
    uniform = ((key >> 12).double() + 0.5) * 2.0**-51  # within (-1, 1)
    return uniform.erfinv() * 2.0**0.5


def _mix(bits: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        bits = (bits ^ _shift_right(bits, shift)) * factor
    return bits ^ _shift_right(bits, 31)


def _shift_right(bits: Tensor, shift: int) -> Tensor:
    """A logical shift: torch's own extends the sign."""
    return (bits >> shift) & (2 ** (64 - shift) - 1)
