"""The arrays parsed from a slow file, remembered: every job of a run resolves the same settings."""

from __future__ import annotations

import contextlib
import zipfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.files import replacing
from tred_stages.store.digests import FileDigests, source_digest, value_digest
from tred_stages.text.reading import require_file

Arrays = dict[str, NDArray[Any]]
Parser = Callable[[Path], Arrays]


def parsed(path: Path, parser: Parser, cache: Path | None) -> Arrays:
    """What `parser` makes of a file. A copy is kept in the folder `cache`, if that exists."""
    require_file(path)
    key = value_digest([FileDigests()(path), source_digest(parser.__module__)])
    if cache is None:
        return _parse(path, parser, key)
    copy = cache / "parsed" / f"{key}.npz"
    with (
        contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        copy.open("rb") as kept,
    ):
        return dict(np.load(kept, allow_pickle=False))
    arrays = _parse(path, parser, key)
    if cache.is_dir():
        # The copy only saves time, so a cache that is read-only or full does no harm.
        with contextlib.suppress(OSError), replacing(copy) as part, part.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
    return arrays


@lru_cache(maxsize=4)
def _parse(path: Path, parser: Parser, key: str) -> Arrays:
    return parser(path)
