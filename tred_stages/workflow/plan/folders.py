"""Which folder gets an input's results."""

from collections import Counter
from collections.abc import Sequence
from os.path import relpath
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests, value_digest
from tred_stages.files.reading import plain_stem
from tred_stages.results.folder import RESULT_FILES, recorded_key
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings
from tred_stages.workflow.state import RESERVED


def result_folders(
    paths: Sequence[Path], parent: Path, settings: Settings, digests: FileDigests
) -> list[Path]:
    """The result folder of each input: its stem, with a digest of its path if that is taken.

    An input keeps the folder that it had, and never takes one that holds anything else's results.
    """
    uses = Counter(plain_stem(path).casefold() for path in paths)
    folders = []
    for path in paths:
        stem = plain_stem(path)
        plain = parent / stem
        marked = parent / f"{stem}-{value_digest(str(path))[:8]}"
        reserved = stem.casefold() in RESERVED or settings.cache_dir.is_relative_to(plain)
        summary = None if reserved else _summary(plain)
        if summary is not None and _same_place(summary, path, settings):
            folders.append(plain)
            continue
        crowded = reserved or uses[stem.casefold()] > 1 or marked.is_dir()
        if summary is None:
            taken = _holds_foreign_files(plain)
        else:
            generated = Path(summary["input"]).match("sample/*/sample.h5")
            taken = not generated and not (
                path.is_file() and summary.get("input_digest") == digests(path)
            )
        folders.append(marked if crowded or taken else plain)
    for path, folder in zip(paths, folders, strict=True):
        if path.name in RESULT_FILES and path.parent.resolve() == folder.resolve():
            raise InputError(f"{path}: would be replaced by its own results; choose another output")
    return folders


def _summary(folder: Path) -> dict[str, Any] | None:
    try:
        summary = read_summary(folder)
    except InputError:
        return None
    return summary if {"input", "settings"} <= summary.keys() else None


def _same_place(summary: dict[str, Any], path: Path, settings: Settings) -> bool:
    """Whether a result is that of the file at `path`, even if both have moved together."""
    source, output = summary["input"], summary["settings"].get("output") or settings.output_dir
    return Path(source) == path or relpath(source, output) == relpath(path, settings.output_dir)


def _holds_foreign_files(folder: Path) -> bool:
    """Whether a folder without a summary has files of our names that no run of ours began."""
    begun = any(recorded_key(folder / name) for name in RESULT_FILES if name != "summary.json")
    return not begun and any((folder / name).exists() for name in RESULT_FILES)
