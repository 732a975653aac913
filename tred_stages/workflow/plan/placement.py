"""The machine of a run, and which jobs get its cards. No torch here."""

import math
import shutil
import subprocess
import sys
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.store.stages import STAGES
from tred_stages.workflow.plan.planner import Plan

# On a cluster, the shards that one job takes to its card.
_SHARDS_PER_CARD = 16
# The least that a card is projected to be worth, with no store in its way.
_CORES_PER_CARD = 4

# Signs of a GPU driver: NVIDIA's and AMD's.
_DRIVERS = (Path("/dev/nvidiactl"), Path("/dev/kfd"))
_PROBE = """
import sys, torch
from tred_stages.devices import card_fault
print(card_fault(torch.device(sys.argv[1])) or torch.cuda.device_count())
"""


@dataclass(frozen=True)
class Machine:
    """Where a run's jobs go."""

    cores: int = 1
    cluster: bool = False
    looks: bool = False  # Snakemake only shows what it knows, so nothing may be removed


@dataclass(frozen=True)
class Placement:
    """Which jobs compute on a card."""

    leads: dict[str, str]  # for each, the job whose process runs it, perhaps its own
    cards: int = 0  # of this machine


def place(plan: Plan, machine: Machine, pending: Collection[str]) -> Placement:
    """Choose the jobs for the cards.

    `auto` takes a card only where it must pay: for an input of several shards, with all from
    rasterize to the readout in memory, on this machine, and if that has few cores.
    """
    device, cards = plan.settings.device, 0
    names = [
        n for n, job in plan.jobs.items() if STAGES[job.stage].on_device and n not in plan.in_memory
    ]
    if device == "auto":
        names = [n for n in names if len(_streamed(plan, n)) == 2 and plan.jobs[n].shards > 1]
    if device == "cpu" or not names or (device == "auto" and machine.cluster):
        return Placement({})
    if not machine.cluster:
        cards, fault = local_cards(device)
        if fault and device != "auto" and not set(names).isdisjoint(pending):
            raise InputError(f"device: no '{device}' here; {fault}")
        if not cards or (device == "auto" and machine.cores > cards * _CORES_PER_CARD):
            return Placement({})
    leads: dict[str, str] = {}
    lanes: dict[tuple[str, int], str] = {}
    for name in names:
        job = plan.jobs[name]
        lane = job.shard % (cards or math.ceil(job.shards / _SHARDS_PER_CARD))
        leads[name] = lanes.setdefault((job.key, lane), name) if _streamed(plan, name) else name
    return Placement(leads, cards)


def _streamed(plan: Plan, name: str) -> list[str]:
    return [stage for stage in plan.stages(name)[:-1] if STAGES[stage].streamed]


@cache
def local_cards(device: str) -> tuple[int, str]:
    """How many of this machine's cards the setting `device` lets jobs use; if none, why.

    Only torch knows. It is slow to import, so for `auto` it is asked only where there is a driver.
    """
    if device == "cpu" or (device == "auto" and not _has_driver()):
        return 0, ""
    command = [sys.executable, "-P", "-c", _PROBE, "cuda" if device == "auto" else device]
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    said = ["torch ended while it tried the card", *answer.stdout.splitlines()][-1]
    if said.isdecimal():
        return 1 if device.startswith("cuda:") else int(said), ""
    if device == "auto":
        print(f"note: device: the CPU is used; {said}", file=sys.stderr)
    return 0, said


def _has_driver() -> bool:
    return any(path.exists() for path in _DRIVERS) or shutil.which("nvidia-smi") is not None
