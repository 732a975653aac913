"""Which folder gets an input's results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.formats.text import plain_stem
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings
from tred_stages.store.digests import FileDigests, value_digest
from tred_stages.workflow.paths import RESERVED


def result_folders(
    paths: Sequence[Path], parent: Path, settings: Settings, digests: FileDigests
) -> list[Path]:
    """Each input's stem, with a digest of its path where the stem alone would collide.

    An input keeps the folder that it had, and never takes that of another file that still exists.
    """
    uses = Counter(plain_stem(path).casefold() for path in paths)
    folders = []
    for path in paths:
        stem = plain_stem(path)
        plain = parent / stem
        marked = parent / f"{stem}-{value_digest(str(path))[:8]}"
        reserved = stem.casefold() in RESERVED or settings.cache_dir.is_relative_to(plain)
        owner = None if reserved else _owner(plain, settings)
        if owner == path:
            folders.append(plain)
        else:
            crowded = reserved or uses[stem.casefold()] > 1 or marked.is_dir()
            taken = owner is not None and digests(owner) != digests(path)
            folders.append(marked if crowded or taken else plain)
    return folders


def _owner(folder: Path, settings: Settings) -> Path | None:
    """The user's file whose results a run wrote into this very folder."""
    try:
        summary = read_summary(folder)
        source, output = Path(summary["input"]), summary["settings"]["output"]
    except (InputError, KeyError):
        return None
    copied = output is not None and Path(output).resolve() != settings.output_dir.resolve()
    generated = source.match("sample/*/sample.h5")
    return source if source.is_file() and not copied and not generated else None
