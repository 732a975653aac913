"""Snakemake profiles: ours by name, and the user's by path. No torch here."""

import os
import re
import shutil
import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from tred_stages.errors import InputError, did_you_mean
from tred_stages.files.reading import read_yaml
from tred_stages.store.stages import STAGES
from tred_stages.workflow import snakefile
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.snakemake_internals import forced_by
from tred_stages.workflow.state import receipt

# Snakemake's options whose whole point is what they print.
_ONLY_LOOKS = re.compile(
    r"-[pkF]*[nhlSD][pkF]*|--(dry-?run|(d3)?dag|\w+graph|(detailed-)?summary|lint|list.*|help)(=.*)?"
)
_MAY_FORCE = re.compile(r"force|^-[A-Za-z]*[FRf]")


def machine_of(
    profiles: Sequence[str], cores: int | None, more: Sequence[str] = ()
) -> tuple[Machine, list[str]]:
    """The machine that `--cores`, `--profile` and `more` describe, and all arguments for Snakemake.

    Later profiles overlay earlier ones.
    """
    files = [_find(name, snakefile().parent / "workflow" / "profiles") for name in profiles]
    options = {name: value for file in files for name, value in _options(file).items()}
    executor = options.get("executor", "local")
    if executor == "slurm" and not shutil.which("sbatch"):
        raise InputError("--profile: Slurm's sbatch is not on the PATH; run this on a login node")
    arguments = [text for file in files for text in ("--profile", str(file))]
    if cores or (executor == "local" and "cores" not in options):
        arguments += ["--cores", str(cores or "all")]
    elsewhere = re.compile(r"(-e|--executor|--profile|--workflow-profile)(=.*)?")
    cluster = executor != "local" or any(map(elsewhere.fullmatch, more))
    stated = options.get("cores")
    cores = cores or (stated if isinstance(stated, int) else available_cores())
    return Machine(cores, cluster, any(map(_ONLY_LOOKS.fullmatch, more))), [*arguments, *more]


def forced_stages(arguments: Sequence[str]) -> frozenset[str]:
    """The stages and jobs that must compute again, by the `arguments` for Snakemake."""
    # Snakemake is slow to import, so it is asked only about arguments that could force anything.
    profiles = [Path(file) for option, file in pairwise(arguments) if option == "--profile"]
    words = [*arguments, *(file.read_text(errors="replace") for file in profiles if file.is_file())]
    if not any(map(_MAY_FORCE.search, words)):
        return frozenset()
    if (names := forced_by(arguments)) is None:
        return frozenset(STAGES)
    return frozenset(name.removeprefix(receipt("")) for name in names)


def available_cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_submittable(folder: Path, snakefile: Path) -> None:
    """Refuse paths that would not reach a cluster's nodes as they are.

    Snakemake quotes a job's paths for the shell as Python would, and its interpreter not at all.
    Slurm replaces `%u` and the like in the name of a log.
    """
    for path in map(str, (folder, snakefile)):
        expands = "'" in path and re.search(r'[$`"]', path)
        if expands or not path.isprintable() or re.search(r"\\|%[%0-9A-Za-z]", path):
            raise InputError(
                f"{path}: Snakemake cannot pass this path to a cluster job; use one with no "
                "backslash, no % before a letter or digit, and no ' together with $, ` or \""
            )
    if not re.fullmatch(r"[\w/.+@%=:,-]+", sys.executable):
        raise InputError(
            f"{sys.executable}: Snakemake cannot start this Python in a cluster job; install it on "
            "a path without spaces or punctuation"
        )


def _options(file: Path) -> dict[str, Any]:
    """A profile's options, read as strictly as Snakemake will read them."""
    read_yaml(file)  # which explains most mistakes best
    try:
        options = yaml.safe_load(file.read_text())
    except UnicodeDecodeError as error:
        raise InputError(
            f"{file}: Snakemake reads profiles as {error.encoding}; save it so"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{file}: not valid YAML; look for a no-break space: {error}") from None
    if not isinstance(options, dict):
        raise InputError(f"{file}: a profile needs at least one line of the form 'option: value'")
    return options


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
