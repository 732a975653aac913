"""The HDF5 format of larpix-control, version 2.4, as arrays."""

from __future__ import annotations

import time
from enum import IntEnum
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

VERSION = "2.4"

PACKET = np.dtype(
    [
        *((name, "u1") for name in ("io_group", "io_channel", "chip_id", "packet_type")),
        *((name, "u1") for name in ("downstream_marker", "parity", "valid_parity", "channel_id")),
        ("timestamp", "u8"),
        *((name, "u1") for name in ("dataword", "trigger_type", "local_fifo", "shared_fifo")),
        *((name, "u1") for name in ("register_address", "register_data", "direction")),
        ("local_fifo_events", "u1"),
        ("shared_fifo_events", "u2"),
        ("counter", "u4"),
        ("fifo_diagnostics_enabled", "u1"),
        ("first_packet", "u1"),
        ("receipt_timestamp", "u4"),
    ]
)
_MESSAGE = np.dtype([("message", "S64"), ("timestamp", "u8"), ("index", "u4")])
_CONFIG = np.dtype(
    [
        ("timestamp", "u8"),
        *((name, "u1") for name in ("io_group", "io_channel", "chip_id")),
        ("registers", "u1", (239,)),
    ]
)

# A hit's timestamp is this long before its digitisation: about when the threshold was crossed.
HIT_LEAD = 2.0  # µs
SECOND = 1e6  # µs


class Kind(IntEnum):
    """Values of `packet_type`."""

    DATA = 0
    TIMESTAMP = 4
    SYNC = 6
    TRIGGER = 7


_TRIGGER_TYPES = {Kind.SYNC: ord("S"), Kind.TRIGGER: 2}
# Where a data packet's fields begin in its 64-bit word. The other bits are 0, but for the parity.
_FIRST_BITS = {"chip_id": 2, "channel_id": 10, "timestamp": 16, "first_packet": 47, "dataword": 48}


def data_packets(
    addresses: NDArray[np.void], timestamp: NDArray[np.int64], adc: NDArray[Any]
) -> NDArray[np.void]:
    """One packet per hit. `addresses` has the fields io_group, io_channel, chip and channel."""
    packets = np.zeros(len(addresses), PACKET)
    packets["io_group"], packets["io_channel"] = addresses["io_group"], addresses["io_channel"]
    packets["chip_id"], packets["channel_id"] = addresses["chip"], addresses["channel"]
    packets["timestamp"] = packets["receipt_timestamp"] = timestamp
    packets["dataword"] = adc
    packets["first_packet"] = packets["valid_parity"] = 1
    word = np.zeros(len(packets), np.uint64)
    for name, bit in _FIRST_BITS.items():
        word |= packets[name].astype(np.uint64) << np.uint64(bit)
    # larpix-control also stores the bits that these fields have in a configuration packet.
    packets["register_address"] = (word >> np.uint64(10)).astype(np.uint8)
    packets["register_data"] = (word >> np.uint64(18)).astype(np.uint8)
    packets["parity"] = 1 - np.bitwise_count(word) % 2
    return packets


def marker_packets(kind: Kind, timestamp: ArrayLike, io_group: ArrayLike = 0) -> NDArray[np.void]:
    """Timestamp, sync or trigger packets, in the shape to which the arguments broadcast."""
    packets = np.zeros(np.broadcast(timestamp, io_group).shape, PACKET)
    packets["packet_type"], packets["trigger_type"] = kind, _TRIGGER_TYPES.get(kind, 0)
    packets["timestamp"], packets["io_group"] = timestamp, io_group
    return packets


def begin(file: h5py.File, constants: dict[str, Any]) -> h5py.Dataset:
    """Lay out an empty file, with `constants` where larnd-sim has them. Returns `packets`."""
    now = time.time()
    file.create_group("_header").attrs.update(version=VERSION, created=now, modified=now)
    file.create_dataset("messages", (0,), _MESSAGE, maxshape=(None,))
    configs = file.create_dataset("configs", (0,), _CONFIG, maxshape=(None,))
    configs.attrs.update(constants, asic_version="2")
    packets = file.create_dataset("packets", (0,), PACKET, maxshape=(None,), chunks=(4096,))
    packets.attrs["packet_types"] = "\n".join(f"{k.value}: '{k.name.lower()}'," for k in Kind)
    return packets
