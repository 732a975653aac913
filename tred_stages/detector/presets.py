"""The built-in detectors, with the figures of DUNE/larnd-sim's geometry files."""

from collections.abc import Callable

from tred_stages.detector.model import Detector, Electronics, Medium, Point, Tpc, pixel_tpc
from tred_stages.detector.wires.presets import WIRE_PRESETS
from tred_stages.errors import InputError, did_you_mean

_ANODE_OFFSET = 30.431  # cm from the centre of a Module-0-sized module
_DRIFT_LENGTH = 30.27225  # cm


def _module(
    centre: Point,
    pitch: float,
    pixels: tuple[int, int],
    medium: Medium,
    electronics: Electronics,
    anode_offset: float = _ANODE_OFFSET,
    drift_length: float = _DRIFT_LENGTH,
) -> list[Tpc]:
    """Two TPCs back to back, the one with its anode at low x first."""
    x, y, z = centre
    return [
        pixel_tpc((x + d * anode_offset, y, z), d, drift_length, pitch, pixels, medium, electronics)
        for d in (-1, 1)
    ]


def _ndlar_module(centre: Point = (0.0, 0.0, 0.0)) -> list[Tpc]:
    electronics = Electronics(threshold=5000.0, v_cm=478.0, v_ref=1568.0)
    return _module(centre, 0.372, (800, 256), Medium(), electronics, 46.788, 46.788)


def _ndlar() -> list[Tpc]:
    centres = [(100.0 * i, -66.8713, 465.7559 + 100 * k) for i in range(-3, 4) for k in range(5)]
    return [tpc for centre in centres for tpc in _ndlar_module(centre)]


def _two_by_two() -> list[Tpc]:
    electronics = Electronics(threshold=5000.0, gain=4.522, v_cm=478.1, v_ref=1568.0)
    return [
        *_module((33.5, 0.0, 33.5), 0.4434, (280, 140), Medium(), electronics),
        *_module((33.5, 0.0, -33.5), 0.4434, (280, 140), Medium(), electronics),
        *_module((-33.5, 0.0, 33.5), 0.387975, (320, 160), Medium(), electronics),
        *_module((-33.5, 0.0, -33.5), 0.4434, (280, 140), Medium(), electronics),
    ]


def _module0() -> list[Tpc]:
    return _module((0.0, -21.8236, 0.0), 0.4434, (280, 140), Medium(lifetime=2600.0), Electronics())


def _singlecube() -> list[Tpc]:
    return [pixel_tpc((-15.13, 0, 0), -1, _DRIFT_LENGTH, 0.4434, (70, 70), Medium(), Electronics())]


PRESETS: dict[str, Callable[[], list[Tpc]]] = {
    "ndlar": _ndlar,
    "fsd": _ndlar_module,  # the Full Scale Demonstrator
    "2x2": _two_by_two,
    "module0": _module0,
    "singlecube": _singlecube,
}


def preset(name: str) -> Detector:
    """The built-in detector of that name."""
    if name not in PRESETS:
        hint = did_you_mean(name, [*PRESETS, *WIRE_PRESETS])
        raise InputError(f"detector.name: unknown detector '{name}'{hint}")
    tpcs = tuple(PRESETS[name]())
    modules = tuple(tpc // 2 for tpc in range(len(tpcs)))
    return Detector(name, tpcs, modules=modules, flipped=(0,) if name == "fsd" else ())
