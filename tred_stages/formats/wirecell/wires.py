"""Wire-Cell's wires files: anodes, faces, planes, wires and points, linked by list index."""

from pathlib import Path
from typing import Any

import numpy as np

from tred_stages.detector.wires.geometry import VIEWS, Wires
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.json_file import CM, Arrays, parsed, wirecell_file


def read_wires(path: Path, cache: Path | None = None) -> Wires:
    """The wires in a file, in cm."""
    return Wires(**parsed(path, _parse, cache))


def _parse(path: Path) -> Arrays:
    with wirecell_file(path, "wires file") as tree:
        store = tree["Store"]

        def linked(kind: str, numbers: list[int]) -> list[Any]:
            if min(numbers, default=0) < 0:
                raise IndexError(f"a negative index of {kind.lower()}s")
            return [store[f"{kind.lower()}s"][number][kind] for number in numbers]

        rows: list[tuple[int, int, int]] = []
        points: list[int] = []
        planes = 0
        for anode in (entry["Anode"] for entry in store["anodes"]):
            for face in linked("Face", [n for n in anode["faces"] if n is not None]):
                if len(face["planes"]) != len(VIEWS):
                    raise InputError(
                        f"{path}: a face of anode {anode['ident']} has {len(face['planes'])} "
                        f"planes, not {len(VIEWS)}"
                    )
                for plane in linked("Plane", face["planes"]):
                    wires = linked("Wire", plane["wires"])
                    if len(wires) < 2:
                        raise InputError(
                            f"{path}: a plane of anode {anode['ident']} has fewer than two wires"
                        )
                    rows += [(planes, anode["ident"], wire["channel"]) for wire in wires]
                    points += [wire[end] for wire in wires for end in ("tail", "head")]
                    planes += 1
        if not rows:
            raise InputError(f"{path}: holds no anode with a face")
        ends = np.array([(p["x"], p["y"], p["z"]) for p in linked("Point", points)], float) / CM
        if not np.isfinite(ends).all():
            raise InputError(f"{path}: a point has a coordinate that is not a finite number")
        columns = dict(zip(("plane", "anode", "channel"), np.array(rows, np.int64).T, strict=True))
        return columns | {"ends": ends.reshape(-1, 2, 3)}
