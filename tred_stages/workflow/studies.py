"""What the studies' rules call. No torch here."""

from __future__ import annotations

from pathlib import Path

import yaml

from tred_stages.files import write_text
from tred_stages.settings import Settings
from tred_stages.workflow.rules import python_command


def write_settings(path: Path, settings: Settings) -> None:
    """Write a config file that gives a study the run's settings, input and cache."""
    values = settings.model_dump(mode="json")
    values["cache"]["dir"] = str(settings.cache_dir)
    write_text(path, yaml.safe_dump(values))


def study_command() -> str:
    """The shell command of a study's rule."""
    arguments = "study {params.study} -o studies -c {input:q}"
    return f"{python_command()} -m tred_stages {arguments} > {{log:q}} 2>&1"
