"""The errors that a user can act on."""

import difflib
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """A bad file or setting. The command line prints the message and exits with status 2."""


class WorkflowError(RuntimeError):
    """A job or Snakemake itself failed, and not through the user's input."""


def refuse_newer(path: Path, version: int, newest: int) -> None:
    """Refuse a result file whose format is later than the `newest` that this release knows."""
    if version > newest:
        raise InputError(f"{path}: written by a newer tred-stages; upgrade to read it")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence to append to a message about the unknown `word`."""
    choices = list(known)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    if close:
        return f"; did you mean '{close[0]}'?"
    return f"; choose from {', '.join(choices)}" if len(choices) <= 16 else ""
