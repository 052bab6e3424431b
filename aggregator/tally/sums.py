"""The message in which a collector passes on its cohort's sum, and the masks that come off it."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from numpy.typing import NDArray

from aggregator.tally.quorum import MAX_COHORT
from shared.masks import Mask
from shared.wire import MAX_SLOTS, NONCE_BYTES, SUM, VERSION, Refused, check_head

_HEAD = struct.Struct(">BBHI32sIB?")
_SIGNATURE_BYTES = 64
MEMBER = np.dtype([("device", ">u4"), ("nonce", f"V{NONCE_BYTES}")])
_LEAST_BYTES = _HEAD.size + _SIGNATURE_BYTES
_MOST_BYTES = _LEAST_BYTES + 4 * MAX_SLOTS + MEMBER.itemsize * MAX_COHORT

Words = NDArray[np.uint32]


@dataclass(frozen=True)
class Sum:
    cohort: int
    round: int
    signal_digest: bytes
    turnout: int
    words: Words | None
    """Still under the aggregator's masks. None if the turnout was too low."""
    members: NDArray[np.void]
    """Who took part and with which nonce; empty if there are no words."""


def encode_sum(total: Sum, key: Ed25519PrivateKey) -> bytes:
    words = b"" if total.words is None else total.words.astype(">u4").tobytes()
    head = (total.cohort, total.round, total.signal_digest, total.turnout, len(words) // 4)
    body = _HEAD.pack(VERSION, SUM, *head, total.words is not None)
    body += words + total.members.tobytes()
    return body + key.sign(body)


def decode_sum(message: bytes, key: Ed25519PublicKey) -> Sum:
    check_head(message, SUM, _LEAST_BYTES, _MOST_BYTES)
    _, _, cohort, number, digest, turnout, slots, released = _HEAD.unpack_from(message)
    listed = turnout if released else 0
    if len(message) != _LEAST_BYTES + 4 * slots + MEMBER.itemsize * listed:
        raise Refused("malformed")
    try:
        key.verify(message[-_SIGNATURE_BYTES:], message[:-_SIGNATURE_BYTES])
    except InvalidSignature:
        raise Refused("signature") from None
    words = np.frombuffer(message, ">u4", slots, _HEAD.size).astype(np.uint32)
    members = np.frombuffer(message, MEMBER, listed, _HEAD.size + 4 * slots)
    return Sum(cohort, number, digest, turnout, words if released else None, members)


def total_mask(masks: Sequence[Mask], members: NDArray[np.void], number: int, slots: int) -> Words:
    """The sum of the members' masks modulo 2^32: `Mask.words`, for many at once."""
    blocks = (slots + 3) // 4
    if not blocks:
        return np.zeros(0, np.uint32)
    counters = np.empty((len(masks), blocks), [("nonce", MEMBER["nonce"]), ("count", ">u4", 2)])
    counters["nonce"] = members["nonce"][:, None]
    counters["count"] = [(number, block) for block in range(blocks)]
    rows = counters.view(f"V{16 * blocks}").ravel().tolist()
    stream = b"".join([mask.encrypt(row) for mask, row in zip(masks, rows, strict=True)])
    words = np.frombuffer(stream, ">u4").reshape(len(masks), -1)
    return np.asarray(words.sum(axis=0, dtype=np.uint32)[:slots])
