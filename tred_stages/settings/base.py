"""What all sections of the settings share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

T = TypeVar("T")


class Section(BaseModel):
    """A group of settings. The docstring under a field is its documentation, everywhere."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _anchor(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    return Path(folder, path.expanduser()).absolute()


def _fold_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


# An absolute path. A relative one starts from the config file that gave it.
UserPath = Annotated[Path, AfterValidator(_anchor)]

# A choice among names, in any letter case: Choice[Literal["a", "b"]].
Choice = Annotated[T, BeforeValidator(_fold_case)]

Precision = Choice[Literal["float32", "float64"]]
