"""Text files that people write."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import yaml

from tred_stages.errors import InputError


def require_file(path: Path) -> None:
    """Refuse a path that is not a readable file."""
    try:
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file; an empty file is an empty mapping."""
    require_file(path)
    try:
        tree = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None
    if not isinstance(tree, dict | None):
        raise InputError(f"{path}: expected lines of the form 'name: value'")
    return tree or {}
