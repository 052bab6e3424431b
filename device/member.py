"""The thermostat's part in a round: take a signal, and answer with a masked, noisy report."""

import sys

from device.control.rules import decide, power_kw
from device.control.state import Thermostat
from device.credentials import Credentials
from shared.clipping import clip_answer
from shared.gate import Gate
from shared.masks import Mac, Mask
from shared.noise import add_shares, uniform
from shared.programs import POWER, PROGRAMS
from shared.wire import NONCE_BYTES, Refused, Signal, encode_report

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from shared.noise import Random


class Member:
    def __init__(self, thermostat: Thermostat, credentials: Credentials, random: "Random") -> None:
        self.gate = Gate(credentials.modulus, credentials.cohort)
        self.signal: Signal | None = None
        """The last one that was followed."""
        self._thermostat = thermostat
        self._credentials = credentials
        self._random = random
        self._masks = Mask(credentials.aggregator_key), Mask(credentials.collector_key)
        self._mac = Mac(credentials.mac_key)
        self._program: Any = None
        self._program_number = 0

    def answer(self, message: bytes, retained: bool, now_s: int, uptime_s: int) -> bytes:
        """Follow a signal and return the report. A `Refused` one changes nothing."""
        signal, digest = self.gate.admit(message, retained, now_s, uptime_s)
        if signal.micro_epsilon() > self._credentials.most_micro_epsilon:
            raise Refused("epsilon")
        if signal.quorum > self._credentials.most_quorum:
            raise Refused("quorum")
        program = self._load(signal.program)
        if 0 < len(signal.values) < program.VALUES:
            raise Refused("malformed")

        t = self._thermostat
        t.outdoor_c, t.solar_w_m2, t.weather_age_s = signal.outdoor_c, signal.solar_w_m2, 0.0
        t.signal_left_s = 0.0
        if signal.values:
            t.signal_left_s = float(signal.valid_s - max(0, now_s - signal.round))
            program.follow(t, signal.values, uniform(self._random))
        decide(t)
        self.signal = signal
        return self._seal(self._measure(signal), signal.round, digest)

    def _measure(self, signal: Signal) -> list[int]:
        slots = []
        for field in signal.fields:
            amounts = [0.0] * field.slots
            if field.kind == POWER:
                amounts[0] = power_kw(self._thermostat)
            else:
                self._program.answer(self._thermostat, field.kind, field.slots, amounts)
            clip_answer(amounts, field.slots, field.bound)
            units = [int(amount) for amount in amounts]
            add_shares(units, field.noise_scale(), signal.quorum, self._random)
            slots += units
        return slots

    def _seal(self, slots: list[int], number: int, digest: bytes) -> bytes:
        # The nonce keeps the masks fresh even if a false clock gets a round answered twice.
        nonce = self._random(NONCE_BYTES)
        for mask in self._masks:
            for slot, word in enumerate(mask.words(nonce, number, len(slots))):
                slots[slot] = (slots[slot] + word) & 0xFFFFFFFF
        report = encode_report(number, self._credentials.device, nonce, slots)
        return report + self._mac.tag(digest, report)

    def _load(self, number: int) -> "Any":
        """Import a program when it is first signalled, so that only those in use take memory."""
        if number != self._program_number:
            names = [name for name in PROGRAMS if PROGRAMS[name] == number]
            if not names:
                raise Refused("program")
            __import__("device.programs." + names[0])
            self._program = sys.modules["device.programs." + names[0]]
            self._program_number = number
        if self._program is None:
            raise Refused("program")
        return self._program
