"""Digests of values, of files and of the source that a module runs."""

import hashlib
import json
import re
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from tred_stages.files.writing import write_text

_PACKAGE = Path(__file__).parents[1]
_LENGTH = 20  # hex digits
# A file as young as this, in seconds, could change again and keep its time stamps.
_COARSEST_CLOCK = 2.0
# Import statements, as ruff lays them out. Parsing the source would cost each process 0.3 s.
_IMPORT = re.compile(r"^ *(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)
_ONLY_FOR_TYPES = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)*", re.MULTILINE)
_COMMENT = re.compile(r"#.*")


def value_digest(value: Any) -> str:
    """The digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:_LENGTH]


class FileDigests:
    """Digests of files' content, each remembered for as long as its file looks unchanged.

    The folder `memo` has a record for each file, so that a job reads only those of its own files.
    """

    def __init__(self, memo: Path | None = None) -> None:
        self._memo = memo
        self._known: dict[Path, list[Any]] = {}  # how a file looks, and last its digest
        self._learnt: set[Path] = set()

    @classmethod
    def of_cache(cls, folder: Path) -> FileDigests:
        """The digests that the cache in `folder` remembers."""
        return cls(folder / "digests")

    def __call__(self, path: Path) -> str:
        """The digest of a file's content."""
        status = path.stat()
        # Unlike the modification time, the change time cannot be set back by a copy.
        look = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        if self._known.get(path, [])[:-1] != look:
            self._known[path] = self._remembered(path)
            self._learnt.discard(path)
        if self._known[path][:-1] != look:
            settled = time.time() - status.st_ctime > _COARSEST_CLOCK
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
            self._known[path] = [*look, digest]
            if settled:
                self._learnt.add(path)
        return str(self._known[path][-1])

    def save(self) -> None:
        """Keep what is new for the next run."""
        while self._memo is not None and self._learnt:
            path = self._learnt.pop()
            write_text(self._memo / value_digest(str(path)), json.dumps(self._known[path]))

    def _remembered(self, path: Path) -> list[Any]:
        if self._memo is None:
            return []
        try:
            return list(json.loads((self._memo / value_digest(str(path))).read_bytes()))
        except OSError, ValueError, TypeError:
            return []


@cache
def source_digest(module: str) -> str:
    """The digest of a module of ours, and of all of ours that it imports, directly or not."""
    return modules_digest(imported_modules(module))


def modules_digest(modules: Iterable[str]) -> str:
    """The digest of just these modules' source."""
    return value_digest({name: _source(name) for name in modules})


def imported_modules(
    *modules: str, follow: Callable[[str, str], bool] = lambda importer, imported: True
) -> set[str]:
    """`modules`, and all of ours that they reach through the imports that `follow` accepts."""
    found: set[str] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in found and _source(name) is not None:
            found.add(name)
            waiting += [other for other in _imports(name) if follow(name, other)]
    return found


@cache
def _source(module: str) -> str | None:
    package, *parts = module.split(".")
    if package == _PACKAGE.name:
        base = _PACKAGE.joinpath(*parts)
        for path in (base / "__init__.py", base.with_suffix(".py")):
            if path.is_file():
                return path.read_text(encoding="utf-8")
    return None


@cache
def _imports(module: str) -> tuple[str, ...]:
    """The names that a module imports. Each may be that of a module, or of something in one."""
    source = _ONLY_FOR_TYPES.sub("", _COMMENT.sub("", _source(module) or ""))
    names: list[str] = []
    for parent, listed in _IMPORT.findall(source):
        members = [item.split()[0] for item in listed.lstrip("(").split(",") if item.strip()]
        names += [parent, *(f"{parent}.{member}" for member in members)] if parent else members
    return tuple(names)
