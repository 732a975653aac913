"""The built-in wire detectors. Their electronics are in `settings/continuous.py`."""

from collections.abc import Callable
from dataclasses import dataclass

from tred_stages.detector.wires.dune_anodes import (
    dune_hd_wires,
    protodune_hd_wires,
    protodune_sp_wires,
)
from tred_stages.detector.wires.geometry import Wires


@dataclass(frozen=True)
class WirePreset:
    """What stands in for a wires file and for `detector.drift_length`."""

    wires: Callable[[], Wires]
    drift_length: float | None = None  # cm, where no faces look at each other


# The detector of studies for wires, and the one whose electronics are the settings' defaults.
PROTODUNE_SP = "protodune-sp"

WIRE_PRESETS = {
    PROTODUNE_SP: WirePreset(protodune_sp_wires),
    "protodune-hd": WirePreset(protodune_hd_wires),
    "dune-hd": WirePreset(dune_hd_wires, drift_length=359.9),
}
