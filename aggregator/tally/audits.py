"""Finding a device whose reports are random words.

The aggregator adds a field that every thermostat answers with zero. The collector passes on each
device's word for that field alone, so an audit tells nothing of any home. The aggregator takes its
mask off, and names those that are far from zero.
"""

import struct
from collections.abc import Collection, Iterable

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA256
from numpy.typing import NDArray

from aggregator.tally.epsilon import DAY_S
from aggregator.tally.quorum import MAX_COHORT
from shared.programs import AUDIT
from shared.signature import verify
from shared.wire import MAX_MESSAGE_BYTES, SIGNATURE_BYTES, VERSION, Field, Refused, check_head

AUDITED, VERDICT = 8, 9
AUDIT_FIELD = Field(AUDIT, 1, 1, 100)
HONEST_WORD = 1 << 20
"""A hundred times the scale of that field's noise, and one random word in 2,000."""
ASIDE_S = DAY_S
WORD = np.dtype([("device", ">u4"), ("nonce", "V8"), ("word", ">u4")])
_HEAD = struct.Struct(">BBHI")
_MOST_NAMED = 64
_MOST_ASIDE_SHARE, _LEAST_ASIDE = 0.02, 2
_AUDIT_EVERY_S, _SAVED_AUDITS = 600, 8


def encode_audit(
    cohort: int, number: int, words: NDArray[np.void], key: Ed25519PrivateKey
) -> bytes:
    body = _HEAD.pack(VERSION, AUDITED, cohort, number) + words.tobytes()
    return body + key.sign(body)


def decode_audit(message: bytes, key: Ed25519PublicKey) -> tuple[int, NDArray[np.void]]:
    """The round, and the words."""
    least = _HEAD.size + 64
    check_head(message, AUDITED, least, least + WORD.itemsize * MAX_COHORT)
    if (len(message) - least) % WORD.itemsize:
        raise Refused("malformed")
    try:
        key.verify(message[-64:], message[:-64])
    except InvalidSignature:
        raise Refused("signature") from None
    return _HEAD.unpack_from(message)[3], np.frombuffer(message[_HEAD.size : -64], WORD)


def encode_verdict(cohort: int, number: int, devices: Iterable[int], key: RSAPrivateKey) -> bytes:
    named = np.array(sorted(devices)[:_MOST_NAMED], ">u4")
    body = _HEAD.pack(VERSION, VERDICT, cohort, number) + named.tobytes()
    return body + key.sign(body, PKCS1v15(), SHA256())


class Audits:
    """The collector's side. It cannot check a verdict, so it limits what one can do."""

    def __init__(self, cohort: int, modulus: int) -> None:
        self._cohort, self._modulus = cohort, modulus
        self._aside_s: dict[int, int] = {}
        self._round = self._uptime_s = 0
        self._saved = float(_SAVED_AUDITS)

    def aside(self, uptime_s: int) -> Collection[int]:
        self._aside_s = {d: at_s for d, at_s in self._aside_s.items() if uptime_s - at_s < ASIDE_S}
        return self._aside_s

    def begin(self, number: int, uptime_s: int) -> bool:
        """False if there have been too many."""
        self._saved += (uptime_s - self._uptime_s) / _AUDIT_EVERY_S
        self._saved, self._uptime_s = min(self._saved, _SAVED_AUDITS), uptime_s
        if self._saved < 1:
            return False
        self._saved, self._round = self._saved - 1, number
        return True

    def take_verdict(self, message: bytes, roster: Collection[int], uptime_s: int) -> None:
        check_head(message, VERDICT, _HEAD.size + SIGNATURE_BYTES, MAX_MESSAGE_BYTES)
        named = message[_HEAD.size : -SIGNATURE_BYTES]
        if len(named) % 4:
            raise Refused("malformed")
        if not self._round or _HEAD.unpack_from(message)[2:] != (self._cohort, self._round):
            raise Refused("round")
        verify(self._modulus, message)
        self._round, most = 0, max(int(_MOST_ASIDE_SHARE * len(roster)), _LEAST_ASIDE)
        for device in np.frombuffer(named, ">u4").tolist():
            if len(self.aside(uptime_s)) >= most:
                raise Refused("too many set aside")
            if device in roster:
                self._aside_s.setdefault(device, uptime_s)
