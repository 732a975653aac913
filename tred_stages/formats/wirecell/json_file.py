"""What Wire-Cell's JSON files share: their units, the refusal of a wrong file, and a cache.

The files are slow to parse, and every job of a run reads the same ones.
"""

import contextlib
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests, source_digest, value_digest
from tred_stages.files.reading import decode, first_bytes, read_json, require_file
from tred_stages.files.writing import replacing

# Our units in Wire-Cell's, which are mm, ns, MV and the elementary charge.
CM, MICROSECOND, MILLIVOLT = 10.0, 1e3, 1e-9
FEMTOCOULOMB = 6241.509  # electrons
Arrays = dict[str, NDArray[Any]]
Parser = Callable[[Path], Arrays]

# The text from which wire-cell-python makes its JSON: a line of it, and the command that does so.
_TEXT_TABLES = {
    "wires": (r"#?\s*chan\w*\s+tpc\s+plane\s+wire\s", "wirecell-util convert-multitpc-wires"),
    "noise spectra": (r"[\d.]+\s+MHz\s+\d+\s+ticks\s", "wirecell-sigproc convert-noise-spectra"),
}


def refuse_text_table(path: Path) -> None:
    """Refuse the text tables that lie beside Wire-Cell's files. Wire-Cell reads none either."""
    head = decode(first_bytes(path, 4096))
    for kind, (line, command) in _TEXT_TABLES.items():
        if re.search(rf"^{line}", head, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"{path}: is a text table of {kind}; give Wire-Cell's JSON of it, which "
                f"`{command}` makes"
            )


@contextmanager
def wirecell_file(path: Path, kind: str) -> Iterator[Any]:
    """A file's JSON, for a `with` block. An error in the block is reported as a wrong file."""
    refuse_text_table(path)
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
