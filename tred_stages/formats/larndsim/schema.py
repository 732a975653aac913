"""What larnd-sim's two geometry files share: a YAML mapping, checked against a schema."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from tred_stages.errors import InputError
from tred_stages.files.reading import read_yaml


class Schema(BaseModel):
    """The entries that we use. Others are kept, unchecked, in `model_extra`."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False, defer_build=True)


def read_checked[S: Schema](path: Path, schema: type[S], kind: str) -> S:
    """A file's entries, with their names in any letter case. `kind` says what it should be."""
    entries: dict[str, Any] = {}
    for name, value in read_yaml(path).items():
        # larnd-sim reads only the lower-case name, so that one wins.
        if str(name).islower() or str(name).lower() not in entries:
            entries[str(name).lower()] = value
    try:
        return schema.model_validate(entries)
    except ValidationError as error:
        first = error.errors()[0]
    entry, *inner = first["loc"]
    if first["type"] == "missing" and not inner:
        raise InputError(f"{path}: no entry '{entry}'; is it larnd-sim's {kind} file?")
    where = "".join(f"[{part}]" for part in inner if isinstance(part, int))
    cause = first["msg"].removeprefix("Input ")
    raise InputError(f"{path}: {entry}{where}: {cause}, not {first['input']!r:.60}")
