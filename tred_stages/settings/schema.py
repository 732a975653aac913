"""The settings as a flat list of dotted names."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pydantic.fields import FieldInfo

from tred_stages.errors import InputError
from tred_stages.settings.base import Section
from tred_stages.settings.model import Settings

# Giving one of these asks for a grid, even with its default. So empty means that it is not given.
GRID_OPTIONS = (
    "rasterize.quadrature",
    "rasterize.boundary_aware",
    "response.sub_cells",
    "response.edges",
)


def all_settings(section: type[Section] = Settings, prefix: str = "") -> dict[str, FieldInfo]:
    """Every setting by its dotted name, in the order of the schema."""
    found: dict[str, FieldInfo] = {}
    for name, field in section.model_fields.items():
        if isinstance(field.default, Section):
            found |= all_settings(type(field.default), f"{prefix}{name}.")
        else:
            found[prefix + name] = field
    return found


def flatten(tree: Mapping[str, Any], where: str = "") -> dict[str, Any]:
    """Nested values by dotted name. A setting whose value is a mapping stays whole.

    `where` begins a message about a file, in which no setting may stand twice.
    """
    flat: dict[str, Any] = {}
    for name, value in _leaves(tree, "", all_settings()):
        if where and name in flat:
            raise InputError(f"{where}'{name}' is given twice")
        flat[name] = value
    return flat


def _leaves(
    tree: Mapping[str, Any], prefix: str, known: Collection[str]
) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        name = prefix + str(key).strip().lower()
        if isinstance(value, Mapping) and name not in known:
            yield from _leaves(value, f"{name}.", known)
        elif value is not None or name in known or not _is_section(name, known):
            yield name, value


def _is_section(name: str, known: Collection[str]) -> bool:
    return any(setting.startswith(f"{name}.") for setting in known)


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Values by dotted name as a nested mapping: the inverse of `flatten`."""
    tree: dict[str, Any] = {}
    for name, value in flat.items():
        *sections, leaf = name.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[leaf] = value
    return tree


# Settings that first act later than the stage of their section.
ACTS_IN = {"response.far_field": "convolve", "response.far_field_floor": "waveforms"}


def refuse_changes(
    old: Mapping[str, Any], new: Settings, among: Collection[str], made: str, advice: str = ""
) -> None:
    """Refuse `new` settings that differ from those with which something was `made`.

    `among` names the settings and sections that it has been through. A setting that `old` lacks
    came with a later release, and its default is what was done before.
    """
    defaults, now = (flatten(each.model_dump(mode="json")) for each in (Settings(), new))
    for name, value in (defaults | flatten(old)).items():
        stage = ACTS_IN.get(name, name.partition(".")[0])
        if now[name] != value and (name in among or stage in among):
            usual = f"run {stage} again" if "." in name and stage in among else "make it again"
            before, after = ("the default" if v is None else v for v in (value, now[name]))
            raise InputError(
                f"{name}: {made} was made with {before}, not {after}; {advice or usual}"
            )
