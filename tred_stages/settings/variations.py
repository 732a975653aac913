"""Read the setting `variations`: changes of settings, each under a name.

A source gives them as `variations: {NAME: {SETTING: value}}`, or as `variations.NAME.SETTING`.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from tred_stages.errors import InputError
from tred_stages.settings.schema import all_settings, flatten

NOMINAL = "nominal"  # the name of the point without changes
Variations = dict[str, dict[str, Any]]  # in one source, a name without changes takes it away

_PREFIX = "variations."
_EXAMPLE = "variations: {gain_up: {readout.gain: 4.4}}"


def take_variations(
    values: dict[str, Any], where: str, check: Callable[[str, Any], Any], fixed: Collection[str]
) -> Variations:
    """Remove one source's variations from its `values`, and pass each change through `check`.

    No variation may change the settings in `fixed`.
    """
    whole = values.pop("variations", None) or {}
    if not isinstance(whole, Mapping):
        raise InputError(f"{where}variations: give each a name, as in {_EXAMPLE}")
    given = [(str(name).strip(), changes) for name, changes in whole.items()]
    given += [_dotted(key, values.pop(key)) for key in list(values) if key.startswith(_PREFIX)]
    variations: Variations = {}
    for name, changes in given:
        head = f"{where}variations: {name[:100]}: "
        if not name or not name.isprintable():
            raise InputError(f"{where}variations: {name[:100]!r} is no usable name")
        if name.casefold() == NOMINAL and changes:
            raise InputError(f"{head}is the point without changes; give its settings plainly")
        if changes is not None and not isinstance(changes, Mapping):
            raise InputError(f"{head}must map settings to values, as in {_EXAMPLE}")
        if changes == {} and name.casefold() != NOMINAL:
            raise InputError(f"{head}changes no setting")
        if twins := [other for other in variations if _same(other, name) and other != name]:
            raise InputError(f"{head}differs from '{twins[0]}' only in letter case")
        checked = variations.setdefault(name, {})
        for setting, value in flatten(changes or {}, head).items():
            if setting in fixed or setting.startswith(("scan.", _PREFIX)):
                raise InputError(f"{head}{setting} is the same for all variations")
            try:
                checked[setting] = check(setting, value)
            except InputError as error:
                raise InputError(f"{head}{str(error).removeprefix(where)}") from None
    return variations


def overlay_variations(earlier: Variations, later: Variations) -> Variations:
    """The variations after one more source, which adds to each or takes it away."""
    merged = dict(earlier)
    for given, changes in later.items():
        # The command line gives names in lower case.
        name = next((other for other in merged if _same(other, given)), given)
        merged[name] = merged.get(name, {}) | changes if changes else {}
    return {name: changes for name, changes in merged.items() if changes}


def _dotted(key: str, value: Any) -> tuple[str, Any]:
    """The name and the changes of `variations.NAME.SETTING`. A name may hold dots too."""
    words, known = key.removeprefix(_PREFIX).split("."), all_settings()
    cuts = (cut for cut in range(1, len(words)) if ".".join(words[cut:]) in known)
    cut = next(cuts, len(words) if value is None else 1)
    name, setting = ".".join(words[:cut]), ".".join(words[cut:])
    return name, {setting: value} if setting else value


def _same(name: str, other: str) -> bool:
    return name.casefold() == other.casefold()
