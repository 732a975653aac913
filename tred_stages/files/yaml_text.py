"""YAML within limits, with messages that name the line.

Values are built straight from the parser's events. So the limits apply before anything is large,
and a layout of 50,000 numbers loads several times faster than through `yaml.load`.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import yaml

from tred_stages.errors import InputError

if TYPE_CHECKING or not yaml.__with_libyaml__:
    from yaml import SafeLoader
else:
    from yaml import CSafeLoader as SafeLoader

MOST_DEPTH = 32
MOST_VALUES = 1_000_000  # with aliases written out

_NULLS = ("", "~", "null", "Null", "NULL")
# To YAML 1.1, 1e3 and 5.0e3 are text.
_EXPONENT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)[eE][-+]?[0-9]+")
_MERGE = "<<"
_TOO_DEEP = f"is nested deeper than the limit of {MOST_DEPTH} levels"


def parse_yaml(text: str, where: str, *, config: bool = False) -> Any:
    """The value that `text` spells.

    In a `config` no name may repeat, and values stay text for their settings' types to read: YAML
    would make eight of `010`, and a date of a folder's name.
    """
    # Text copied from a web page is indented with no-break spaces.
    if "\xa0" in text:
        text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0", lambda spaces: " " * len(spaces[0]), text)
    try:
        return _Builder(text, config).document()
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        cause = str(error.problem)
        if not isinstance(error, _RefusalError):
            cause = f"not valid YAML: {' '.join(filter(None, (error.context, cause)))}"
            if re.match(r" *\t", "".join(text.split("\n")[number : number + 1])):
                cause = "is indented with a tab; YAML needs spaces"
            elif "nesting depth" in cause:  # libyaml reads ahead, and has a limit of its own.
                cause = _TOO_DEEP
            elif "escape" in cause or "hexdecimal" in cause:
                cause += "; put a path with backslashes in single quotes"
        raise InputError(f"{where}: line {number + 1}: {cause}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{where}: not valid YAML: {str(error).splitlines()[0]}") from None


class _RefusalError(yaml.MarkedYAMLError):
    def __init__(self, event: Any, cause: str) -> None:
        super().__init__(problem=cause, problem_mark=event.start_mark)


@dataclass(frozen=True)
class _Anchored:
    value: Any
    values: int
    levels: int


class _Builder:
    def __init__(self, text: str, config: bool) -> None:
        self._loader: Any = SafeLoader(text)
        self._config = config
        self._plain: dict[str, Any] = {}
        self._anchors: dict[str, _Anchored] = {}
        self._values = self._deepest = 0

    def document(self) -> Any:
        found = None
        while not isinstance(event := self._loader.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                if found is not None:
                    raise _RefusalError(event, "begins a second document; remove the '---' above")
                found = value
        return found

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if (known := self._anchors.get(event.anchor or "")) is None:
                raise _RefusalError(event, f"'*{event.anchor}' is no earlier value's anchor")
            self._count(event, known.values, depth + known.levels)
            return known.value
        values, deepest = self._values, self._deepest
        self._deepest = 0
        if isinstance(event, yaml.ScalarEvent):
            self._count(event, 1, depth)
            value = self._scalar(event)
        elif event.tag not in (None, "tag:yaml.org,2002:seq", "tag:yaml.org,2002:map"):
            raise _RefusalError(event, f"the tag '{event.tag}' is not allowed")
        else:
            self._count(event, 1, depth + 1)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self._list(depth + 1) if is_list else self._mapping(depth + 1)
        if event.anchor:
            size = (self._values - values, self._deepest - depth)
            self._anchors[event.anchor] = _Anchored(value, *size)
        self._deepest = max(deepest, self._deepest)
        return value

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if depth > MOST_DEPTH:
            raise _RefusalError(event, _TOO_DEEP)
        if self._values > MOST_VALUES:
            raise _RefusalError(event, f"passes the limit of {MOST_VALUES:,} values")

    def _list(self, depth: int) -> list[Any]:
        items = []
        while not isinstance(event := self._loader.get_event(), yaml.SequenceEndEvent):
            items.append(self._value(event, depth))
        return items

    def _mapping(self, depth: int) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        merged: dict[Any, Any] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := self._loader.get_event(), yaml.MappingEndEvent):
            key, value = self._value(event, depth), self._value(self._loader.get_event(), depth)
            if isinstance(key, list | dict):
                raise _RefusalError(event, "a name cannot be a list or a mapping")
            if self._config:
                if (name := str(key).strip().lower()) in lines:
                    cause = f"'{name}' is given twice, here and in line {lines[name]}"
                    raise _RefusalError(event, cause)
                lines[name] = event.start_mark.line + 1
            if key != _MERGE:
                own[key] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise _RefusalError(event, f"'{_MERGE}' merges only mappings")
                merged = part | merged
        return merged | own

    def _scalar(self, event: Any) -> Any:
        text: str = event.value
        if "\ufffd" in text:
            raise _RefusalError(event, "has characters that are not UTF-8; save the file as UTF-8")
        if event.tag not in (None, "!"):
            return self._construct(event, event.tag)
        if event.style or event.tag or text == _MERGE:
            return text
        if self._config:
            return None if text in _NULLS else text
        if text not in self._plain:
            tag = self._loader.resolve(yaml.ScalarNode, text, event.implicit)
            is_float = _EXPONENT.fullmatch(text)
            self._plain[text] = float(text) if is_float else self._construct(event, tag)
        return self._plain[text]

    def _construct(self, event: Any, tag: str) -> Any:
        node = yaml.ScalarNode(tag, event.value, event.start_mark, event.end_mark)
        try:
            return self._loader.construct_object(node, deep=True)
        except ValueError, LookupError, AttributeError:
            kind = tag.rpartition(":")[2]
            raise _RefusalError(event, f"{event.value[:40]!r} is no valid {kind}") from None
