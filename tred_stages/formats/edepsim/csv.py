"""Segments as CSV, with the HDF5 field names."""

from tred_stages.formats.csv import CsvRows
from tred_stages.formats.table import ENDS, IDS, REQUIRED

_WHOLE = tuple(name for names in IDS.values() for name in names)
_TIMES = tuple(time + end for time in ("t0", "t") for end in ("", "_start", "_end"))
_UNITS = dict.fromkeys((*ENDS, "dx"), "cm") | dict.fromkeys(_TIMES, "us")
_UNITS |= {"dE": "MeV", "dEdx": "MeV/cm"} | dict.fromkeys(_WHOLE, "")
# Fields of edep-sim's and larnd-sim's files that play no part, and need no remark.
_UNUSED = (
    *("x", "y", "z", "file_vertex_id", "pixel_plane"),
    *("n_electrons", "n_photons", "long_diff", "tran_diff"),
)


class CsvTable(CsvRows):
    """A CSV file with one row for each segment."""

    kind, item, other_formats = "segments (CSV)", "segment", "HDF5, ROOT or Wire-Cell's"
    units, required, unused = _UNITS, REQUIRED, _UNUSED
