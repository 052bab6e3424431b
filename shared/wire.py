"""Signals and reports as bytes, version 1. docs/protocol.md is the specification."""

import struct
from math import isfinite, isnan, nan

VERSION = 1
SIGNAL, REPORT, SUM, HELLO = 1, 2, 3, 4

UNITS = 100
"""Slots count hundredths: of a kW, or of a fraction."""
MICRO = 1_000_000
"""ε travels in millionths."""

SIGNATURE_BYTES = 256
NONCE_BYTES = 8
MAC_BYTES = 16
MAX_FIELDS = 8
MAX_SLOTS = 128
MAX_VALUES = 16
MAX_VALID_S = 3600
MAX_NOISE_SCALE = 1 << 20
"""Beyond this a tally could wrap, and single precision could not reach every whole number."""
MAX_MESSAGE_BYTES = 600

_NO_WEATHER = -32768
_SIGNAL = ">BBHIHHHhHBBB"
_SIGNAL_BYTES = 21
_FIELD = ">BBHI"
_REPORT = ">BBII"
REPORT_HEAD_BYTES = 10 + NONCE_BYTES


class Refused(ValueError):
    """A message was not used. Its one argument is a short reason, under which it is counted."""


class Field:
    """One thing that a signal asks for: a number, or a histogram if it has several slots."""

    def __init__(self, kind: int, slots: int, bound: int, micro_epsilon: int) -> None:
        self.kind = kind
        self.slots = slots
        self.bound = bound
        self.micro_epsilon = micro_epsilon

    def noise_scale(self) -> float:
        """The Laplace scale in slot units: the L1 distance between two clipped answers, over ε."""
        return self.bound * (1 if self.slots == 1 else 2) * MICRO / self.micro_epsilon


class Signal:
    """One round's broadcast. With no `values` it asks for reports and steers nobody.

    `outdoor_c` is NaN if the aggregator does not know the weather.
    """

    def __init__(
        self,
        cohort: int,
        round: int,
        round_s: int,
        valid_s: int,
        quorum: int,
        outdoor_c: float,
        solar_w_m2: float,
        program: int,
        fields: tuple[Field, ...],
        values: tuple[float, ...],
    ) -> None:
        self.cohort = cohort
        self.round = round
        self.round_s = round_s
        self.valid_s = valid_s
        self.quorum = quorum
        self.outdoor_c = outdoor_c
        self.solar_w_m2 = solar_w_m2
        self.program = program
        self.fields = fields
        self.values = values

    def slots(self) -> int:
        return sum(field.slots for field in self.fields)

    def micro_epsilon(self) -> int:
        return sum(field.micro_epsilon for field in self.fields)


def encode_signal(signal: Signal) -> bytes:
    """The bytes that the aggregator signs. The signature follows them on the wire."""
    body = struct.pack(
        _SIGNAL,
        VERSION,
        SIGNAL,
        signal.cohort,
        signal.round,
        signal.round_s,
        signal.valid_s,
        signal.quorum,
        _NO_WEATHER if isnan(signal.outdoor_c) else round(signal.outdoor_c * 100),
        round(signal.solar_w_m2),
        signal.program,
        len(signal.fields),
        len(signal.values),
    )
    for field in signal.fields:
        body += struct.pack(_FIELD, field.kind, field.slots, field.bound, field.micro_epsilon)
    return body + struct.pack(f">{len(signal.values)}f", *signal.values)


def decode_signal(message: bytes) -> Signal:
    """Parse a signed signal. The caller still has to check the signature."""
    check_head(message, SIGNAL, _SIGNAL_BYTES + SIGNATURE_BYTES, MAX_MESSAGE_BYTES)
    head = struct.unpack_from(_SIGNAL, message)
    cohort, number, round_s, valid_s, quorum, outdoor, solar, program, fields, values = head[2:]
    values_at = _SIGNAL_BYTES + 8 * fields
    if len(message) != values_at + 4 * values + SIGNATURE_BYTES:
        raise Refused("malformed")
    signal = Signal(
        cohort,
        number,
        round_s,
        valid_s,
        quorum,
        nan if outdoor == _NO_WEATHER else outdoor / 100,
        solar,
        program,
        tuple(
            Field(*struct.unpack_from(_FIELD, message, at))
            for at in range(_SIGNAL_BYTES, values_at, 8)
        ),
        struct.unpack_from(f">{values}f", message, values_at),
    )
    if not (
        0 < round_s <= valid_s <= MAX_VALID_S
        and quorum > 0
        and fields <= MAX_FIELDS
        and values <= MAX_VALUES
        and signal.slots() <= MAX_SLOTS
        and all(isfinite(value) for value in signal.values)
        and all(
            field.slots
            and field.bound
            and field.micro_epsilon
            and field.noise_scale() <= MAX_NOISE_SCALE
            for field in signal.fields
        )
    ):
        raise Refused("malformed")
    return signal


def encode_report(number: int, device: int, nonce: bytes, slots: list[int]) -> bytes:
    """A report without its MAC."""
    head = struct.pack(_REPORT, VERSION, REPORT, number, device)
    return head + nonce + struct.pack(f">{len(slots)}I", *slots)


def decode_report(message: bytes) -> tuple[int, int, bytes, bytes]:
    """The round, device, nonce and packed slots. The caller still has to check the MAC."""
    check_head(message, REPORT, REPORT_HEAD_BYTES + MAC_BYTES, MAX_MESSAGE_BYTES)
    slots = message[REPORT_HEAD_BYTES:-MAC_BYTES]
    if len(slots) % 4:
        raise Refused("malformed")
    _, _, number, device = struct.unpack_from(_REPORT, message)
    return number, device, message[REPORT_HEAD_BYTES - NONCE_BYTES : REPORT_HEAD_BYTES], slots


def check_head(message: bytes, kind: int, least_bytes: int, most_bytes: int) -> None:
    if len(message) > most_bytes:
        raise Refused("oversized")
    if len(message) < least_bytes:
        raise Refused("malformed")
    if message[0] != VERSION:
        raise Refused("version")
    if message[1] != kind:
        raise Refused("malformed")
