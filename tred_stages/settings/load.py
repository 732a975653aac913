"""Build settings from config files, mappings and `name=value` texts.

A scan is given as `scan: {NAME: [values]}`, or as `scan.NAME` by itself.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from tred_stages.errors import InputError, did_you_mean
from tred_stages.files.reading import read_yaml
from tred_stages.files.yaml_text import parse_yaml
from tred_stages.settings.continuous import preset_electronics
from tred_stages.settings.model import Settings
from tred_stages.settings.schema import GRID_OPTIONS, all_settings, flatten, nest
from tred_stages.settings.variations import overlay_variations, take_variations

Source = Settings | Mapping[str, Any] | str | Path

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
# What is wrong with a text that is almost a value.
_SLIPS = {
    r"[-+]?[\d.]*\d[,'’ \xa0]\d[\d,.]*": "write a decimal point, and no thousands separators",
    r"[-+]?[\d.]+([eE][-+]?\d+)?\s*[^\W\d][\w/²]*": "write it without a unit",
    r"(?i:none|nil|default)": "leave it empty for the default",
    r"[“”‘’].*": "use plain quotes",
}
Scan = dict[str, list[Any]]
_METHOD = "rasterize.method"
_NULL = ("null", "~")  # YAML's words for no value

# These say where and how a run is made, and all points share one run.
_FIXED = (
    "inputs",
    "output",
    "scan",
    "variations",
    "memory_gb",
    "device",
    "cache.dir",
    "cache.keep",
)


def load_settings(*sources: Source) -> Settings:
    """The defaults, overlaid by each source in turn.

    A source is a YAML file, a mapping (nested, or with dotted names) or other settings.
    """
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for source in sources:
        where = ""
        if isinstance(source, Settings):
            given = flatten(source.model_dump())
            # What a preset has brought is no choice of the user's, and changes with the preset.
            brought = preset_electronics(source.detector.name)
            given |= {name: None for name, value in brought.items() if given[name] == value}
        elif isinstance(source, Mapping):
            given = _checked(source, Path.cwd(), where)
        else:
            path, where = _config_file(Path(source)), f"{source}: "
            given = _checked(read_yaml(path, config=True), path.absolute().parent, where)
        if not isinstance(source, Settings):
            earlier = values.get("variations", {})
            given["variations"] = overlay_variations(earlier, given["variations"])
        values |= given | {"scan": overlay_scan(values.get("scan", {}), given)}
        origins |= dict.fromkeys(given, where)
        _choose_method(values, given)
    brought = preset_electronics(values.get("detector.name"))
    values |= {name: value for name, value in brought.items() if values.get(name) is None}
    try:
        return Settings.model_validate(nest(values))
    except ValidationError as error:
        raise InputError(_explain(error, origins)) from None


def _config_file(path: Path) -> Path:
    """The config file `path`, or if there is none, the package's own config of that name."""
    package = Path(__file__).parents[1]
    if not path.is_file() and path.parent in (Path(), Path("config")):
        for folder in (package / "bundled", package.parent):
            for shipped in (folder / "config").glob("*.yaml"):
                if path.name in (shipped.name, shipped.stem) and shipped.stem != "config":
                    return shipped
    return path


def _choose_method(values: dict[str, Any], given: Mapping[str, Any]) -> None:
    """A source that asks for a grid, and names no method, gets that grid."""
    for name in (*GRID_OPTIONS, _METHOD):
        if values.get(name) is None:
            values.pop(name, None)
    asked = any(given.get(name) is not None for name in GRID_OPTIONS)
    asked |= given.get("convolve.method") == "full_fft"
    if asked and given.get(_METHOD) is None and values.get(_METHOD, "modal") == "modal":
        values[_METHOD] = "separable"


def parse_assignments(texts: Iterable[str]) -> dict[str, Any]:
    """The values of `--set name=value` options, by name. The last one for a name holds."""
    values: dict[str, Any] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--set {text}: write it as NAME=VALUE, like readout.threshold=6000")
        name = name.strip().lower()
        values[name] = value
        # Other text is left to its setting's type, so that a path may hold any character.
        if value.strip() in ("", *_NULL) or _is_collection(name, value):
            values[name] = parse_yaml(value, f"--set {name}", config=True)
    return values


def _is_collection(name: str, text: str) -> bool:
    field = all_settings().get(name)
    is_path = field is not None and "Path" in (kind := str(field.annotation))
    openers = ("[", "{") if not is_path else ("[",) if "list[" in kind else ()
    return text.lstrip().startswith(openers)


def _checked(tree: Mapping[str, Any], folder: Path, where: str) -> dict[str, Any]:
    """The values of one source, with names checked, text read and paths made absolute."""
    known = all_settings()
    values = flatten(tree, where=where)

    def check(name: str, value: Any) -> Any:
        return _checked({name: value}, folder, where)[name]

    scan = take_scan(values, where, check)
    variations = take_variations(values, where, check, _FIXED)
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{where}{_unknown(name, value, known)}")
        if name == "inputs" and not isinstance(value, list | tuple | None):
            value = [value]
        # Where neither form is valid, the whole model says why.
        with suppress(ValidationError):
            try:
                values[name] = _adapter(name).validate_python(value, context={"folder": folder})
            except ValidationError:
                values[name] = _adapter(name).validate_python(_numbers(value))
    return values | {"scan": scan, "variations": variations}


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(all_settings()[name].rebuild_annotation())


def _numbers(value: Any) -> Any:
    """Numbers in place of text that spells them, since pydantic takes no `1e3` for an integer."""
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip().replace("\u2212", "-")):
        return float(text)
    return value


def _unknown(name: str, value: Any, known: Mapping[str, Any]) -> str:
    inside = [setting for setting in known if setting.startswith(f"{name}.")]
    if inside and isinstance(value, str) and re.match(r"\w+\s*[:=]", value):
        return f"{name}: write {value[:60]!r} as 'name: value', with a space after the colon"
    if inside and isinstance(value, list):
        return f"{name}: write its settings as 'name: value', without dashes"
    elsewhere = [setting for setting in known if setting.endswith(f".{name.rpartition('.')[2]}")]
    found = inside + elsewhere
    advice = f"; did you mean '{found[0]}'?" if found else did_you_mean(name[:100], known)
    return f"unknown setting '{name[:100]}'{advice}"


def _explain(error: ValidationError, origins: Mapping[str, str]) -> str:
    known = all_settings()

    def setting(details: ErrorDetails) -> str:
        parts = [str(part) for part in details["loc"]]
        names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
        return next((name for name in names if name in known), ".".join(parts) or "settings")

    name = setting(error.errors()[0])
    # Of the types that a setting may have, the one that the value came nearest to.
    first = max((e for e in error.errors() if setting(e) == name), key=lambda e: len(e["loc"]))
    cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if name not in known:
        return f"{name}: {cause}"
    value, inner = first["input"], first["loc"][name.count(".") + 1 :]
    places = [f"item {part + 1}" if isinstance(part, int) else part for part in inner]
    places = [p for p in places if re.fullmatch(r"[\w ]+", p) and p not in ("int", "float", "str")]
    head = f"{origins.get(name, '')}{', '.join([name, *places])}"
    if first["type"] in ("missing", "extra_forbidden"):
        return f"{head}: {'is missing' if first['type'] == 'missing' else 'is not a known name'}"
    if value is None:
        return f"{head}: is empty; give it a value, or leave it out"
    slips = (advice for slip, advice in _SLIPS.items() if re.fullmatch(slip, str(value)[:100]))
    advice = f"; {next(slips, '')}".rstrip("; ") if first["type"].endswith("_parsing") else ""
    return f"{head}: {cause}, not {repr(value)[:100]}{advice}"


def take_scan(values: dict[str, Any], where: str, check: Callable[[str, Any], Any]) -> Scan:
    """Remove one source's scan from its `values`, and pass each of its values through `check`."""
    whole = values.pop("scan", None) or {}
    if not isinstance(whole, Mapping):
        raise InputError(f"{where}scan: name a setting, as in scan.readout.threshold=[5000,7000]")
    dotted = [name for name in values if name.startswith("scan.")]
    given = flatten(whole) | {name.removeprefix("scan."): values.pop(name) for name in dotted}
    scan: Scan = {}
    for name, listed in given.items():
        if name in _FIXED or name.startswith("scan."):
            raise InputError(f"{where}scan: {name} is the same for all points of a scan")
        if isinstance(listed, str):
            texts = [text.strip() for text in listed.split(",")]
            listed = [None if text in _NULL else text for text in texts]
        if listed is not None and not (isinstance(listed, list | tuple) and listed):
            raise InputError(f"{where}scan: give {name} a list of values, not {listed!r}")
        scan[name] = [check(name, value) for value in listed or ()]
    return scan


def overlay_scan(earlier: Scan, given: Mapping[str, Any]) -> Scan:
    """The scan after one more source. A plain value there ends an earlier scan of its setting."""
    kept = {name: values for name, values in earlier.items() if name not in given}
    return {name: values for name, values in (kept | given["scan"]).items() if values}
