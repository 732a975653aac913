"""The setup of a detector with wires."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tred_stages.detector.grid import Group
from tred_stages.detector.wires.digitiser import Digitiser
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS, WireDetector
from tred_stages.detector.wires.presets import PROTODUNE_SP
from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.resolve.setup import Setup, grouped
from tred_stages.resolve.wires.digitiser import build_digitiser
from tred_stages.resolve.wires.responses import AnodeFile, anode_files, solved, tabulated
from tred_stages.settings import Settings

_PIXEL_RESPONSE = ("pixels", "reach", "pad", "ticks", "bin_size", "modes", "far_field_floor")
_ELECTRONICS = ("bits", "v_min", "v_max", "baseline", "gain", "post_gain")
_PACKETS = ("sources", "larpix_version", "timestamp_offset")
_EVENT_CLOCK = ("events", "spill_period", "event_spacing")  # of packets, and of `max_delay`


@dataclass(frozen=True)
class WireSetup(Setup):
    """The setup of a detector whose wires are sampled all the time, and give regions."""

    kind, table, result_file = "wires", "regions", "frames.h5"
    readout_code = build_digitiser.__module__

    detector: WireDetector
    digitiser: Digitiser

    @classmethod
    def of(cls, settings: Settings, detector: WireDetector, notices: list[str]) -> Self:
        """Check the settings for wires. What the user should know is added to `notices`."""
        notices += _check_settings(settings) + _borrowed_electronics(settings, detector)
        files = anode_files(settings, detector)
        settings = _with_file_speed(settings, files, notices)
        responses = tabulated(settings, detector, files) if files else solved(settings, detector)
        groups, sources = grouped(responses)
        _check_channels(detector, groups)
        for file, tpc in zip(files, detector.tpcs, strict=False):
            notices += file.notices(tpc.medium.speed(settings.transport.drift_speed))
        collectors = [file.content.collector for file in files] or [COLLECTION] * len(detector.tpcs)
        places = (divmod(group.planes[0], len(VIEWS)) for group in groups)
        collects = tuple(view == collectors[tpc] for tpc, view in places)
        digitiser = build_digitiser(settings, detector.wiring, notices)
        said = tuple(dict.fromkeys(notices))
        return cls(settings, detector, groups, sources, collects, said, digitiser)

    def fits(self, geometry: str) -> bool:
        """Whether a store's `geometry` is this one.

        The first release had larger TPCs, and fits too.
        """
        return geometry in (self.geometry, self._geometry(self.detector.outlines))

    def readout_recipe(self) -> dict[str, Any]:
        """The values that the readout's key needs: the section `continuous`, and the wiring."""
        wiring = [column.round().tolist() for column in vars(self.detector.wiring).values()]
        own = {f"continuous.{name}": value for name, value in self.settings.continuous}
        return own | {"readout.scheme": "continuous", "wiring": value_digest(wiring)}


def _check_settings(settings: Settings) -> list[str]:
    """Refuse what only pixels can do, and return notices of settings that have no effect."""
    scheme, file = settings.readout.scheme, settings.response.file
    if scheme not in (None, "continuous"):
        raise InputError(
            f"readout.scheme: {scheme} reads out pixels, but the detector has wires; use continuous"
        )
    if settings.response.far_field:
        raise InputError(
            "response.far_field: is for pixels, but the detector has wires; their response reaches "
            "further with response.wires"
        )
    if settings.export.packets:
        raise InputError("export.packets: describes pixel hits, but the detector has wires")
    unused = [f"readout.{n}" for n in settings.readout.changed() if n not in ("scheme", "noise")]
    changed = settings.response.changed
    unused += [f"response.{name}" for name in changed(*_PIXEL_RESPONSE)]
    exported = _PACKETS + (_EVENT_CLOCK if settings.transport.max_delay is None else ())
    unused += [f"export.{name}" for name in settings.export.changed(*exported)]
    solver = [f"response.{name}" for name in changed("wires", "sub_cells") if file]
    return [
        *(f"{name} is for pixels, and has no effect on wires" for name in unused),
        *(f"{name}: ignored, because response.file brings its own table" for name in solver),
    ]


def _borrowed_electronics(settings: Settings, detector: WireDetector) -> list[str]:
    """A notice if another detector is read out with the default electronics."""
    if settings.detector.name == PROTODUNE_SP or settings.continuous.changed(*_ELECTRONICS):
        return []
    return [
        f"{detector.name}: is read out with the default electronics, ProtoDUNE-SP's gain, "
        "baselines and ADC of 12 bits; give your detector's config, as in -c icarus or -c "
        "protodune-sp, or the settings of continuous"
    ]


def _with_file_speed(settings: Settings, files: list[AnodeFile], notices: list[str]) -> Settings:
    """The settings, with the drift speed of the first response file if they give none."""
    if not files or settings.transport.drift_speed is not None:
        return settings
    speed = files[0].content.speed
    notices += [
        f"{file.path.name}: is made for {file.content.speed:.4g} cm/µs, but all anodes drift at "
        f"the {speed:.4g} of {files[0].path.name}; transport.drift_speed sets another"
        for file in files
        if not math.isclose(file.content.speed, speed, rel_tol=0.01)
    ]
    transport = settings.transport.model_copy(update={"drift_speed": speed})
    return settings.model_copy(update={"transport": transport})


def _check_channels(detector: WireDetector, groups: Sequence[Group]) -> None:
    """Refuse a channel with wires in two groups, since it would be digitised twice."""
    wiring = detector.wiring
    rows = np.concatenate([np.unique(wiring.rows[list(group.planes)]) for group in groups])
    if (twice := np.flatnonzero(np.bincount(rows[rows >= 0]) > 1)).size:
        raise InputError(
            f"{detector.name}: channel {wiring.channel[twice[0]]} of anode "
            f"{wiring.anode[twice[0]]} joins wires that differ in their response; faces that share "
            "channels need the same response.file, or else the same gaps, field and temperature"
        )
