"""Run a study, or take it from the cache, and write its JSON and its figure."""

import json
import os
import platform
import tempfile
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from tred_stages.devices import choose_device, keep_freed_memory
from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests, source_digest, value_digest
from tred_stages.files.writing import write_text
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import resolve
from tred_stages.settings.load import Source, load_settings
from tred_stages.store.stages import MAIN_STAGES
from tred_stages.studies.catalog import description, module_name, study_name
from tred_stages.studies.context import Context, paper_file
from tred_stages.studies.figure import write_figure
from tred_stages.studies.processes import PLACES
from tred_stages.version import versions

FORMAT_VERSION = 1
DEFAULT_REPEATS = 3


def run_study(
    name: str,
    output: Path,
    *sources: Source,
    input: Path | None = None,
    quick: bool = False,
    repeats: int | None = None,
    peer: Path | None = None,
    force: bool = False,
    say: Callable[[str], None] = lambda text: None,
) -> dict[str, Any]:
    """Write NAME.json and NAME.png in `output`, and return what the first holds.

    Without `input`, the study takes the first of the setting `inputs`, or else the sample.
    """
    name = study_name(name)
    settings = load_settings(*sources, {"output": output})
    notices = list(resolve(settings).notices)
    if settings.has_points:
        unused = "scan" if settings.scan else "variations"
        notices.append(f"a study takes no {unused}, so it uses the plain settings")
        settings = settings.plain()
    given = input.absolute() if input else next(iter(settings.inputs), None)
    if given is not None and not _takes_input(name):
        notices.append(f"this study takes no input, so {given.name} is not used")
        given = None
    elif input is None and len(settings.inputs) > 1:
        notices.append(f"a study takes one input, so only {settings.inputs[0].name} is used")
    if given is not None and getattr(import_module(module_name(name)), "READS_SEGMENTS", True):
        SegmentFile(given)
    elif given is not None and not given.is_file():
        raise InputError(f"{given}: no such file")
    if peer is not None and not peer.is_dir():
        raise InputError(f"--peer {peer}: no such folder")
    for notice in notices:
        say(f"note: {notice}")

    output.mkdir(parents=True, exist_ok=True)
    module = import_module(module_name(name))
    with tempfile.TemporaryDirectory(prefix=f".{name}-", dir=output.absolute()) as scratch:
        repeats = repeats or (1 if quick else DEFAULT_REPEATS)
        context = Context(
            settings, Path(scratch), given, quick, repeats, peer and peer.absolute(), say
        )
        record = _record(name, context)
        cached = settings.cache_dir / "studies" / f"{name}-{record['key']}.json"
        result = None if force else _cached(cached, record["key"])
        if result is None:
            keep_freed_memory()  # as the stages do
            measured = module.measure(context)
            if taken := sorted(measured.keys() & record.keys()):
                raise ValueError(f"study {name} returns reserved keys: {', '.join(taken)}")
            result = json.loads(json.dumps(record | {"finished": time.time()} | measured))
            write_text(cached, json.dumps(result))
        else:
            say("unchanged, so taken from the cache; --force measures it again")
    write_text(output / f"{name}.json", json.dumps(result, indent=1) + "\n")
    write_figure(output / f"{name}.png", result, module.draw)
    return result


def _takes_input(name: str) -> bool:
    """Whether a study reads segments. One that makes its own, or needs none, says so."""
    return bool(getattr(import_module(module_name(name)), "TAKES_INPUT", True))


def _record(name: str, context: Context) -> dict[str, Any]:
    """The input, settings and machine of a study, with its cache key.

    The key is the digest of those three and of the code.
    """
    digests = FileDigests()
    source = context.input if _takes_input(name) else None
    record = {
        "format_version": FORMAT_VERSION,
        "study": name,
        "description": description(name),
        "quick": context.quick,
        "repeats": context.repeats,
        "input": source and {"name": source.name, "digest": digests(source)},
        "machine": machine() | {"device": _device_name(context.settings.device)},
        "versions": versions(),
        "settings": context.settings.model_dump(mode="json", exclude=PLACES),
    }
    # A study may run the stages in other processes, so their code is named here for the key.
    modules = [
        module_name(name),
        __name__,
        *(f"tred_stages.stages.{stage}" for stage in MAIN_STAGES),
    ]
    modules += getattr(import_module(module_name(name)), "RUNS", ())
    files = [paper_file(), *_files(context.settings.model_dump(exclude=PLACES))]
    if context.peer is not None:
        files += sorted(context.peer.glob("src/**/*.py"))
    hidden = [[source_digest(module) for module in modules], [digests(path) for path in files]]
    return record | {"key": value_digest([record, hidden, context.peer is None])}


def _device_name(setting: str) -> str:
    device = choose_device(setting)
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def _files(value: Any) -> list[Path]:
    """The files that settings name."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [path for item in value for path in _files(item)]
    return [value] if isinstance(value, Path) and value.is_file() else []


def _cached(path: Path, key: str) -> dict[str, Any] | None:
    try:
        result: dict[str, Any] = json.loads(path.read_bytes())
        return result if result["key"] == key else None
    except OSError, ValueError, KeyError, TypeError:
        return None


def machine() -> dict[str, Any]:
    """What a timing depends on. It names no host and no user."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = os.environ.get("OMP_NUM_THREADS", "")
    return {
        "processor": _processor(),
        "cores": cores or 1,
        "threads": int(threads) if threads.isdecimal() and int(threads) else cores or 1,
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
