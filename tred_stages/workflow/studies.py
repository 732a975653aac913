"""What the studies' rules call. No torch here."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path

import yaml

from tred_stages.files import write_text
from tred_stages.settings import Settings


def write_settings(path: Path, settings: Settings) -> None:
    """Write a config file that gives a study the run's settings, input and cache."""
    values = settings.model_dump(mode="json")
    values["cache"]["dir"] = str(settings.cache_dir)
    write_text(path, yaml.safe_dump(values))


def study_command(name: str) -> str:
    """The shell command of a study's rule."""
    python = shlex.quote(sys.executable).replace("{", "{{").replace("}", "}}")
    return f"{python} -m tred_stages study {name} -o studies -c {{input:q}} > {{log:q}} 2>&1"
