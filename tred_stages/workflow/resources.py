"""What each rule asks of a machine or of Slurm. No torch here."""

from __future__ import annotations

import math
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from tred_stages.settings import Settings

# A first attempt's run time, generous for a shard of the default size.
MINUTES = {
    "response": 10,
    "transport": 5,
    "rasterize": 15,
    "convolve": 30,
    "readout": 15,
    "truth": 25,
    "collect": 10,
    "packets": 10,
    "report": 10,
    "study": 120,
}
# The rules that compute on `device`.
ON_DEVICE = ("response", "transport", "rasterize", "convolve", "readout", "truth", "study")

# Signs of a GPU driver: NVIDIA's and AMD's.
_DRIVERS = (Path("/dev/nvidiactl"), Path("/dev/kfd"))


def rule_resources(rule: str, settings: Settings, gpu: bool) -> dict[str, Any]:
    """A rule's `resources`. Each retry doubles its memory and run time."""
    memory = math.ceil(settings.memory_gb * 1000)
    return {
        "mem_mb": lambda wildcards, attempt: memory * 2 ** (attempt - 1),
        "runtime": lambda wildcards, attempt: MINUTES[rule] * 2 ** (attempt - 1),
        "lane": 1,  # lets a profile limit how many rules of a group run side by side
        **({"gpu": 1} if gpu and rule in ON_DEVICE else {}),
    }


def local_gpus(device: str) -> int:
    """How many of this machine's cards the setting `device` lets jobs use.

    Only torch knows which cards it can use. It is slow to import, so it is asked only where there
    is a driver.
    """
    if device == "cpu" or not _has_driver():
        return 0
    command = [sys.executable, "-c", "import torch; print(torch.cuda.device_count())"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    count = 0 if answer.returncode else int(answer.stdout.split()[-1])
    return min(count, 1) if device.startswith("cuda:") else count


def _has_driver() -> bool:
    return any(path.exists() for path in _DRIVERS) or shutil.which("nvidia-smi") is not None
