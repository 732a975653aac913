"""Snakemake profiles: ours by name, and the user's by path. No torch here."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

from tred_stages.errors import InputError, did_you_mean
from tred_stages.formats.text import read_yaml


def machine_arguments(profiles: Sequence[str], cores: int | None, snakefile: Path) -> list[str]:
    """Snakemake's arguments for `--cores` and `--profile`. Later profiles overlay earlier ones."""
    files = [_find(name, snakefile.parent / "workflow" / "profiles") for name in profiles]
    options = {name: value for file in files for name, value in read_yaml(file).items()}
    executor = options.get("executor", "local")
    if executor == "slurm" and not shutil.which("sbatch"):
        raise InputError("--profile: Slurm's sbatch is not on the PATH; run this on a login node")
    arguments = [text for file in files for text in ("--profile", str(file))]
    if cores or (executor == "local" and "cores" not in options):
        arguments += ["--cores", str(cores or "all")]
    return arguments


def _find(name: str, ours: Path) -> Path:
    """A profile's file. Our names come first, so that a stray folder `slurm` changes nothing."""
    names = sorted(path.parent.name for path in ours.glob("*/profile.yaml"))
    place = ours / name if name in names else Path(name).expanduser().absolute()
    for path in (place, place / "profile.yaml", place / "config.yaml"):
        if path.is_file():
            return path
    raise InputError(
        f"--profile {name}: no such profile, YAML file or folder with a profile.yaml"
        + did_you_mean(name, names)
    )
