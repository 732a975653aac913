"""NumPy's random numbers for the gun, fits and studies, from the setting `seed`."""

import numpy as np

FIXED_SEED = 2026  # of the sample and the studies' events, which no setting changes


def generator(seed: int) -> np.random.Generator:
    """A new generator of random numbers. `seed` may be negative, which NumPy would refuse."""
    return np.random.default_rng(seed % 2**64)
