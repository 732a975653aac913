"""What Wire-Cell's descriptions of a detector share: units, and how a wrong one is refused."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tred_stages.errors import InputError
from tred_stages.text.reading import read_json

# Our units in Wire-Cell's, which are mm, ns, MV and the elementary charge.
CM, MICROSECOND, MILLIVOLT = 10.0, 1e3, 1e-9
FEMTOCOULOMB = 6241.509  # electrons


@contextmanager
def wirecell_file(path: Path, kind: str) -> Iterator[Any]:
    """A file's JSON, for a block that takes it apart. What the block trips over is refused."""
    tree = read_json(path)
    try:
        with np.errstate(all="ignore"):  # the block refuses what is not finite
            yield tree
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: not a Wire-Cell {kind}: {error} is missing") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        cause = f"a value is not the number or list that belongs there ({error})"
        raise InputError(f"{path}: not a Wire-Cell {kind}: {cause}") from None
