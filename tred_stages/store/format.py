"""What the writer and the reader of stores agree on."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

FORMAT = "tred-stages-store"
VERSION = 2


def attribute_checksum(attributes: Mapping[str, Any]) -> int:
    """The CRC-32 of a store's attributes, apart from this checksum itself."""
    rest = {name: value for name, value in attributes.items() if name != "checksum"}
    return zlib.crc32(json.dumps(rest, sort_keys=True).encode())
