"""The HDF5 format of larpix-control, as arrays: version 2.4 for LArPix v2, and 3.0 for v3."""

import time
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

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
_PACKET_V3 = np.dtype(
    [(name, "u2" if name == "dataword" else PACKET[name]) for name in PACKET.names or ()]
    + [("reset_sample_flag", "u1"), ("cds_flag", "u1")]
)
_MESSAGE = np.dtype([("message", "S64"), ("timestamp", "u8"), ("index", "u4")])
_CONFIG = np.dtype(
    [
        ("timestamp", "u8"),
        *((name, "u1") for name in ("io_group", "io_channel", "chip_id")),
        ("registers", "u1", (239,)),
    ]
)

# A real hit's timestamp is about this long before its digitisation: at the threshold's crossing.
HIT_LEAD = 2.0  # µs
SECOND = 1e6  # µs


class Kind(IntEnum):
    """The values of `packet_type` other than that of hits, which depends on the chip."""

    TIMESTAMP = 4
    SYNC = 6
    TRIGGER = 7


_TRIGGER_TYPES = {Kind.SYNC: ord("S"), Kind.TRIGGER: 2}
_FIRST_BITS = {"packet_type": 0, "chip_id": 2, "channel_id": 10, "timestamp": 16}


@dataclass(frozen=True)
class Format:
    """The packets of one version of the chip."""

    chip: int
    version: str
    packet: np.dtype[np.void]
    data_type: int  # the `packet_type` of a hit
    adc_counts: int  # how many ADC values a packet's dataword can hold
    # Where a hit's other fields begin in its 64-bit word. The rest is 0, but for the parity.
    first_bits: dict[str, int]

    def hits(
        self, addresses: NDArray[np.void], timestamp: NDArray[np.int64], adc: NDArray[Any]
    ) -> NDArray[np.void]:
        """One packet per hit. `addresses` has the fields io_group, io_channel, chip and channel."""
        packets = np.zeros(len(addresses), self.packet)
        packets["io_group"], packets["io_channel"] = addresses["io_group"], addresses["io_channel"]
        packets["chip_id"], packets["channel_id"] = addresses["chip"], addresses["channel"]
        packets["timestamp"] = packets["receipt_timestamp"] = timestamp
        packets["packet_type"], packets["dataword"] = self.data_type, adc
        packets["first_packet"] = packets["valid_parity"] = 1
        word = np.zeros(len(packets), np.uint64)
        for name, bit in (_FIRST_BITS | self.first_bits).items():
            word |= packets[name].astype(np.uint64) << np.uint64(bit)
        # larpix-control also stores the bits that these fields have in a configuration packet.
        packets["register_address"] = (word >> np.uint64(10)).astype(np.uint8)
        packets["register_data"] = (word >> np.uint64(18)).astype(np.uint8)
        packets["parity"] = 1 - np.bitwise_count(word) % 2
        return packets

    def markers(self, kind: Kind, timestamp: ArrayLike, io_group: ArrayLike) -> NDArray[np.void]:
        """Timestamp, sync or trigger packets, in the shape to which the arguments broadcast."""
        packets = np.zeros(np.broadcast(timestamp, io_group).shape, self.packet)
        packets["packet_type"], packets["trigger_type"] = kind, _TRIGGER_TYPES.get(kind, 0)
        packets["timestamp"], packets["io_group"] = timestamp, io_group
        return packets

    def begin(self, file: h5py.File, constants: dict[str, Any]) -> h5py.Dataset:
        """Lay out an empty file, with `constants` where larnd-sim has them. Returns `packets`."""
        now = time.time()
        file.create_group("_header").attrs.update(version=self.version, created=now, modified=now)
        file.create_dataset("messages", (0,), _MESSAGE, maxshape=(None,))
        configs = file.create_dataset("configs", (0,), _CONFIG, maxshape=(None,))
        configs.attrs.update(constants, asic_version=str(self.chip))
        packets = file.create_dataset(
            "packets", (0,), self.packet, maxshape=(None,), chunks=(4096,)
        )
        kinds = {self.data_type: "data"} | {kind.value: kind.name.lower() for kind in Kind}
        packets.attrs["packet_types"] = "\n".join(f"{n}: '{name}'," for n, name in kinds.items())
        return packets


# The formats, by the version of the chip.
FORMATS = {
    2: Format(2, "2.4", PACKET, 0, 2**8, {"first_packet": 47, "dataword": 48}),
    3: Format(3, "3.0", _PACKET_V3, 1, 2**10, {"dataword": 46}),
}


def format_of(file: h5py.File) -> Format:
    """The format that a file of packets is written in."""
    return FORMATS[3 if "cds_flag" in (file["packets"].dtype.names or ()) else 2]
