"""Text files as people save them: any Unicode encoding, any line ends, compressed or not."""

import bz2
import codecs
import gzip
import json
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.yaml_text import parse_yaml

MOST_YAML_BYTES = 8_000_000
MOST_JSON_BYTES = 300_000_000

_COMPRESSIONS = (".bz2", ".gz", ".xz")
_PACKINGS: dict[bytes, Any] = {rb"BZh\d": bz2.open, b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
# UTF-32's marks come first, because one of them begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    tuple(b"\x80%c" % protocol for protocol in range(2, 6)): "a pickle; pickles are never loaded",
    (b"version https://git-lfs",): "a Git LFS pointer; `git lfs pull` fetches the file itself",
    (b"{\\rtf",): "rich text; save it as plain text",
    (b"\xd0\xcf\x11\xe0",): "an Office document; save it as plain text or CSV",
}


def require_file(path: Path) -> None:
    """Refuse a path that is not a readable file."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is {'a folder' if path.is_dir() else 'not a regular file'}")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def plain_stem(path: Path) -> str:
    """A file's name without its endings for format and compression: `x` for `x.json.bz2`."""
    stem = Path(path.stem).stem if path.suffix.lower() in _COMPRESSIONS else path.stem
    return stem if stem.strip(".") else path.name


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """A file's content, unpacked if it is bzip2, gzip or xz."""
    require_file(path)
    with path.open("rb") as file:
        magic = file.read(10)
        file.seek(0)
        packing = next((kind for mark, kind in _PACKINGS.items() if re.match(mark, magic)), None)
        try:
            yield packing(file) if packing else file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if not packing or getattr(error, "errno", None):
                raise
            raise InputError(f"{path}: a truncated or damaged archive ({error})") from None


def first_bytes(path: Path, count: int) -> bytes:
    """The first `count` bytes of a file, after any unpacking."""
    with unpacked(path) as file:
        return file.read(count)


def refuse_foreign(path: Path, head: bytes) -> None:
    """Refuse a file whose `head` shows a kind that is often given by mistake."""
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{path}: is {what}")


def decode(data: bytes) -> str:
    """Text with plain line ends. Bytes of a legacy code page become U+FFFD: none is guessed."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, kind: str, most_bytes: int) -> str:
    """The text of a file of some `kind`, such as YAML, that may hold `most_bytes`."""
    refuse_foreign(path, first_bytes(path, 64))
    if (
        path.stat().st_size > most_bytes
        or len(data := first_bytes(path, most_bytes + 1)) > most_bytes
    ):
        raise InputError(f"{path}: is larger than {most_bytes / 1e6:g} MB, the limit for {kind}")
    text = decode(data)
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not {kind}")
    return text


def read_yaml(path: Path, *, config: bool = False) -> dict[str, Any]:
    """The mapping in a YAML file; an empty file is an empty mapping. See `parse_yaml`."""
    tree = parse_yaml(read_text(path, "YAML", MOST_YAML_BYTES), str(path), config=config)
    if not isinstance(tree, dict | None):
        raise InputError(f"{path}: expected lines of the form 'name: value'")
    return tree or {}


def read_json(path: Path) -> Any:
    """The value in a JSON file."""
    text = read_text(path, "JSON", MOST_JSON_BYTES)
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON, or truncated: {error}") from None
