"""What all sections of the settings share."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    model_validator,
)


class Section(BaseModel):
    """A group of settings. The docstring under a field is its documentation, everywhere."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _fold_names(cls, values: Any) -> Any:
        return {_fold_case(n): v for n, v in values.items()} if isinstance(values, dict) else values

    def changed(self, *names: str) -> list[str]:
        """The settings among `names`, or among all of this section, that differ from their
        defaults.
        """
        return list(self.model_dump(include=set(names) or None, exclude_defaults=True))


def _path_text(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or "\0" in value):
        raise ValueError("must name a file or folder")
    # Snakemake reads a config file itself, and makes a number of a folder named 2024.
    return str(value) if type(value) is int else value


def _anchor(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    path = Path(folder, os.path.expanduser(path)).absolute()
    if ".." not in path.parts:
        return path
    # One file has one name. Links are followed only as far as `..` requires.
    through = len(path.parts) - path.parts[::-1].index("..")
    return Path(*path.parts[:through]).resolve().joinpath(*path.parts[through:])


def _fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


# An absolute path. A relative one starts from the config file that gave it.
UserPath = Annotated[Path, BeforeValidator(_path_text), AfterValidator(_anchor)]

# A choice among names, in any letter case: Choice[Literal["a", "b"]].
type Choice[T] = Annotated[T, BeforeValidator(_fold_case)]

Precision = Choice[Literal["float32", "float64"]]
