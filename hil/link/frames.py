"""A frame is a line: "@", a CRC-32 in hex, and a JSON array. This file runs on both interpreters.

Anything else on the wire, such as boot messages, tracebacks and noise, is passed over.
"""

import json
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LINK_VERSION = 1
MOST_FRAME_BYTES = 240
"""An ESP32 buffers 260 bytes of input, and may be busy while a frame arrives."""


def frame(items: "list[Any]") -> bytes:
    """It begins with a line's end too, in case the wire is in the middle of other text."""
    body = json.dumps(items).encode()
    return b"\n@" + f"{crc32(body):08x}".encode() + body + b"\n"


def unframe(line: bytes) -> "list[Any] | None":
    line = line.strip()
    if line[:1] != b"@" or line[1:9] != f"{crc32(line[9:]):08x}".encode() or line[9:10] != b"[":
        return None
    items: list[Any] = json.loads(line[9:])
    return items
