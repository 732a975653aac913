"""Build settings from config files, mappings and `name=value` texts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import TypeAdapter, ValidationError

from tred_stages.errors import InputError, did_you_mean
from tred_stages.formats.text import read_yaml
from tred_stages.settings.model import Settings
from tred_stages.settings.schema import all_settings, flatten, nest

Source = Settings | Mapping[str, Any] | str | Path


def load_settings(*sources: Source) -> Settings:
    """The defaults, overlaid by each source in turn.

    A source is a YAML file, a mapping (nested, or with dotted names) or other settings.
    """
    values: dict[str, Any] = {}
    for source in sources:
        if isinstance(source, Settings):
            values |= flatten(source.model_dump())
        elif isinstance(source, Mapping):
            values |= _checked(source, Path.cwd(), "")
        else:
            path = Path(source).absolute()
            values |= _checked(read_yaml(path), path.parent, f"{source}: ")
    try:
        return Settings.model_validate(nest(values))
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def parse_assignments(texts: Iterable[str]) -> dict[str, Any]:
    """The values of `--set name=value` options, by name."""
    values: dict[str, Any] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--set {text}: write it as NAME=VALUE, like readout.threshold=6000")
        values[name] = value
        # Other text is left to its setting's type, so that a path may hold any character.
        if value.strip() in ("", "null", "~") or value.lstrip().startswith("["):
            try:
                values[name] = yaml.safe_load(value)
            except yaml.YAMLError:
                raise InputError(f"--set {text}: write a list as [a, b]") from None
    return values


def _checked(tree: Mapping[str, Any], folder: Path, where: str) -> dict[str, Any]:
    """The values of one source, with names checked and paths made absolute."""
    known = all_settings()
    values = flatten(tree)
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{where}unknown setting '{name}'{_suggestion(name, known)}")
        adapter: TypeAdapter[Any] = TypeAdapter(known[name].rebuild_annotation())
        if "Path" in str(known[name].annotation):
            listed = [value] if name == "inputs" and isinstance(value, str | Path) else value
            try:
                values[name] = adapter.validate_python(listed, context={"folder": folder})
            except ValidationError:
                continue  # The whole model reports it.
    return values


def _suggestion(name: str, known: Iterable[str]) -> str:
    for setting in known:
        if setting.endswith(f".{name.rpartition('.')[2]}") or setting.startswith(f"{name}."):
            return f"; did you mean '{setting}'?"
    return did_you_mean(name, known)


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    known = all_settings()
    parts = [str(part) for part in first["loc"]]
    names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    name = next((name for name in names if name in known), ".".join(parts) or "settings")
    cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if name not in known:
        return f"{name}: {cause}"
    return f"{name}: {cause}, not {first['input']!r}"
