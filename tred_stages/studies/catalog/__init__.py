"""The studies, one to a module. No torch here.

A study is found by its file name, and described by the first line of its docstring. It defines
`measure(context: Context) -> dict`, whose keys go into NAME.json, and `draw(result, figure)`.
`RUNS` may list modules that it starts in other processes, so that they enter its cache key.
`TAKES_INPUT = False` says that it reads no file, and `READS_SEGMENTS = False` that its file is of
another kind than segments.
"""

import ast
from pathlib import Path

from tred_stages.errors import InputError, did_you_mean

_FOLDER = Path(__file__).parent


def study_names() -> list[str]:
    """The names that `tred-stages study` takes."""
    return sorted(path.stem.replace("_", "-") for path in _FOLDER.glob("[a-z]*.py"))


def study_name(text: str) -> str:
    """The study that a user means by `text`."""
    name = text.strip().lower().replace("_", "-")
    if name not in study_names():
        raise InputError(f"unknown study '{text}'{did_you_mean(name, study_names())}")
    return name


def module_name(name: str) -> str:
    """The module that holds a study."""
    return f"{__name__}.{name.replace('-', '_')}"


def description(name: str) -> str:
    """What a study shows, in one line."""
    source = (_FOLDER / f"{name.replace('-', '_')}.py").read_text(encoding="utf-8")
    return (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
