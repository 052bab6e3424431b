"""Versioned documents on flash: a line of JSON and its CRC-32, kept in two copies."""

import json
import os
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

VERSION = 1
COPIES = (".dat", ".bak")
_MOST_BYTES = 3000


def encode(body: "Any") -> bytes:
    line = json.dumps({"version": VERSION, "body": body}).encode()
    return line + f"\n{crc32(line):08x}\n".encode()


def save(name: str, body: "Any") -> None:
    """littlefs renames in one step, so a power cut leaves each copy either old or new."""
    data = encode(body)
    for suffix in COPIES:
        with open(name + ".tmp", "wb") as file:
            file.write(data)
        os.rename(name + ".tmp", name + suffix)


def load(name: str, take: "Callable[[Any], None]") -> str:
    """Give `take` the first good copy, which it may refuse by raising. Returns a notice, or ""."""
    damaged = False
    for suffix in COPIES:
        try:
            with open(name + suffix, "rb") as file:
                line, check = file.read(_MOST_BYTES).split(b"\n")[:2]
            document = json.loads(line) if int(check.decode(), 16) == crc32(line) else {}
            if document["version"] != VERSION:
                raise ValueError
            take(document["body"])
            return name + " restored" if damaged else ""
        except Exception as error:
            # Only a missing file (ENOENT) is no damage.
            damaged = damaged or not (isinstance(error, OSError) and error.errno == 2)
    return name + " lost" if damaged else ""
