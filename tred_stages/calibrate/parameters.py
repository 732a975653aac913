"""Which constants a fit varies, and within what limits."""

from collections.abc import Iterable, Mapping, Sequence

import torch

from tred_stages.chain import Chain
from tred_stages.errors import InputError
from tred_stages.resolve import Setup
from tred_stages.settings.transport import TransportSettings
from tred_stages.transport.recombination import CONSTANTS, check_constant

# The range for a setting that has no limit of its own.
_LEAST, _MOST = 1e-30, 1e30
# These limits are far beyond any real argon. Without them, a fit to the wrong reference would
# spread its charge without end, and the cost of a step grows with that spread.
_RANGES = {
    "longitudinal_diffusion": (_LEAST, 100.0),
    "transverse_diffusion": (_LEAST, 100.0),
    "drift_speed": (0.02, 1.0),
}


def named(texts: Iterable[str], sections: Mapping[str, str]) -> list[str]:
    """The constants that the values `texts` of `--fit` name, each once.

    One text may list several names, with commas. `sections` gives each known constant's section in
    the settings.
    """
    dotted = {f"{section}.{name}": name for name, section in sections.items()}
    words = (word for text in texts for word in text.lower().replace(",", " ").split())
    names = list(dict.fromkeys(dotted.get(word, word) for word in words))
    if not names:
        raise InputError(f"--fit: name one or more of {', '.join(sections)}")
    for name in names:
        if "=" in name:
            section = sections.get(name.partition("=")[0])
            setting = f"{section}.{name}" if section else name
            raise InputError(f"--fit {name}: give the name alone, and --set {setting}")
    return names


def chosen(texts: Iterable[str], settings: TransportSettings) -> list[str]:
    """The constants of transport that the options name."""
    names = named(texts, dict.fromkeys(CONSTANTS, "transport"))
    for name in names:
        try:
            check_constant(name, settings)
        except InputError as error:
            raise InputError(f"--fit: {error}") from None
    return names


def starting_values(setup: Setup, names: Sequence[str]) -> tuple[dict[str, float], list[str]]:
    """The values that the settings give, and what the user should know about them."""
    transport = Chain.of(setup, torch.device("cpu")).transport()
    start, notices = {}, []
    for name in names:
        each = transport.get_buffer(name).unique()
        start[name] = float(each.mean())
        if start[name] == 0:
            raise InputError(f"transport.{name}: a fit cannot start from 0; set a rough value")
        low, high = limits(name)
        if not low <= start[name] <= high:
            raise InputError(f"transport.{name}: a fit must start between {low:g} and {high:g}")
        if len(each) > 1:
            notices.append(f"{name} differs among the TPCs, but one value is fitted for them all")
    return start, notices


def limits(name: str) -> tuple[float, float]:
    """The positive range in which a constant is sought. Its setting accepts all of it."""
    if name in _RANGES:
        return _RANGES[name]
    rules = TransportSettings.model_fields[name].metadata
    low = max((getattr(rule, "ge", 0) for rule in rules), default=0)
    return max(low, _LEAST), min((getattr(rule, "le", _MOST) for rule in rules), default=_MOST)
