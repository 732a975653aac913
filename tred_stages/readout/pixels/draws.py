"""The random numbers of a pixel. Each is fixed by the pixel, a purpose and a counter."""

from enum import IntEnum

PURPOSES = 16  # room for more kinds of `Draw`


class Draw(IntEnum):
    """What a random number is for. Renumbering these would change every user's noise."""

    RESET = 0
    COMPARISON = 1
    SAMPLE_CHARGE = 2
    SAMPLE_THRESHOLD = 3
    PERIODIC_RESET = 4
