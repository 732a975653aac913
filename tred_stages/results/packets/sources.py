"""`mc_packets_assn`: the segments and trajectories behind each packet, as larnd-sim lists them."""

import numpy as np
from numpy.typing import NDArray


def no_sources(packets: int, width: int) -> NDArray[np.void]:
    """Rows of `mc_packets_assn` that hold only padding."""
    fields = [("segment_ids", "i8"), ("fraction", "f8")]
    fields += [("file_traj_ids", "i8"), ("fraction_traj", "f8")]
    rows = np.zeros(packets, [("event_ids", "i8", (1,)), *((*f, (width,)) for f in fields)])
    rows["event_ids"] = rows["segment_ids"] = rows["file_traj_ids"] = -1
    return rows


def list_sources(
    rows: NDArray[np.void],
    packet: NDArray[np.intp],
    truth: NDArray[np.void],
    trajectory: NDArray[np.int64],
) -> NDArray[np.float64]:
    """Enter each row of `truth`, of that `trajectory`, in the row `packet` of `rows`.

    Returns, per packet, the summed magnitude of the segments' fractions that did not fit.
    """
    fraction = truth["fraction"].astype(np.float64)
    known = trajectory >= 0
    # A trajectory's fraction counts all its segments, listed or not.
    trajectories, number = np.unique(trajectory[known], return_inverse=True)
    pairs, pair = np.unique(packet[known] * len(trajectories) + number, return_inverse=True)
    owner, number = np.divmod(pairs, max(1, len(trajectories)))
    sums = np.bincount(pair, fraction[known], len(pairs)).astype(np.float64)
    _largest(rows["file_traj_ids"], rows["fraction_traj"], owner, trajectories[number], sums)
    return _largest(rows["segment_ids"], rows["fraction"], packet, truth["segment_id"], fraction)


def _largest(
    ids: NDArray[np.int64],
    fractions: NDArray[np.float64],
    packet: NDArray[np.intp],
    source: NDArray[np.int64],
    fraction: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Fill [packets, width] with the sources of greatest magnitude, in descending order."""
    order = _descending(packet, np.abs(fraction))
    fits = _ranks(packet[order]) < ids.shape[1]
    kept, cut = order[fits], order[~fits]
    kept = kept[_descending(packet[kept], fraction[kept])]
    place = packet[kept], _ranks(packet[kept])
    ids[place], fractions[place] = source[kept], fraction[kept]
    return np.bincount(packet[cut], np.abs(fraction[cut]), len(ids)).astype(np.float64)


def _descending(packet: NDArray[np.intp], values: NDArray[np.float64]) -> NDArray[np.intp]:
    """The order by packet, then by falling value. One integer key is far quicker than lexsort."""
    bits = values.astype(np.float32).view(np.int32).astype(np.int64)
    rising = np.where(bits < 0, -(bits & 0x7FFF_FFFF), bits)
    return np.argsort((packet << 32) - rising, kind="stable")


def _ranks(ascending: NDArray[np.intp]) -> NDArray[np.intp]:
    """How many equal values come before each one."""
    counts = np.bincount(ascending)
    return np.arange(len(ascending)) - (counts.cumsum() - counts)[ascending]
