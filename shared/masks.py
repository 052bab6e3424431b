"""The one-time pads that hide a report, and the MAC that vouches for it."""

import struct
import sys
from hashlib import sha256

from shared.wire import MAC_BYTES

KEY_BYTES = 16

if sys.implementation.name == "micropython":
    from cryptolib import aes
else:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


class Mask:
    """AES-128 in counter mode, built from ECB because the ESP32 port has no CTR."""

    def __init__(self, key: bytes) -> None:
        if sys.implementation.name == "micropython":
            self.encrypt = aes(key, 1).encrypt
        else:
            self.encrypt = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update

    def words(self, nonce: bytes, number: int, slots: int) -> tuple[int, ...]:
        """One 32-bit mask for each slot of the report with this nonce in round `number`."""
        blocks = b"".join(nonce + struct.pack(">II", number, i) for i in range((slots + 3) // 4))
        return struct.unpack_from(f">{slots}I", self.encrypt(blocks))


class Mac:
    """HMAC-SHA-256, cut to 16 bytes. MicroPython has no `hmac`."""

    def __init__(self, key: bytes) -> None:
        key += bytes(64 - len(key))
        self._inner = bytes(byte ^ 0x36 for byte in key)
        self._outer = bytes(byte ^ 0x5C for byte in key)

    def tag(self, signal_digest: bytes, report: bytes) -> bytes:
        inner = sha256(self._inner + signal_digest + report).digest()
        outer: bytes = sha256(self._outer + inner).digest()
        return outer[:MAC_BYTES]
