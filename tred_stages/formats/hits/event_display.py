"""LArPix's event-display format of 2021, which is recognised but not read."""

from pathlib import Path

import h5py

from tred_stages.errors import InputError
from tred_stages.formats.larndsim.packets import HIT_LEAD


def refuse_event_display(path: Path, file: h5py.File) -> None:
    """Refuse LArPix's old event-display format, whose tables are named like ours."""
    hits = file.get("hits")
    if isinstance(hits, h5py.Dataset) and {"px", "py", "ts", "q"} <= set(hits.dtype.names or ()):
        raise InputError(
            f"{path}: holds hits in LArPix's old event-display format, which is not read. For "
            "`tred-stages compare`, make a CSV of its 'hits' with the columns event_id (the "
            "event's evid), y and z in cm (py/10 and px/10), t in µs (0.1 × (ts less the event's "
            f"start) + {HIT_LEAD:g}) and charge in electrons (250 × q, where q is in mV)"
        )
