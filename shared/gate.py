"""Which signals to act on. Thermostats and collectors apply the same test."""

from shared.signature import verify
from shared.wire import Refused, Signal, decode_signal

MOST_AHEAD_S = 5
"""How far the aggregator's clock may run ahead of this one. Both are set by NTP."""
MOST_BEHIND_S = 30
"""An older signal was held up or replayed, and its round is over."""
_JUMP_S = 310
"""Rounds further apart than the longest round, and a little more, have had a gap between them."""


class Gate:
    def __init__(self, modulus: int, cohort: int) -> None:
        self.verify = verify
        self._modulus = modulus
        self._cohort = cohort
        self._last_round = 0
        # The rounds between these two were jumped over. If that was a wrong clock's doing, they
        # are still to come, and can be admitted without admitting any round twice.
        self._unused_after = self._unused_before = 0

    def admit(
        self, message: bytes, retained: bool, now_s: int, uptime_s: int
    ) -> tuple[Signal, bytes]:
        """The signal and its digest, or `Refused`. Each round is admitted at most once."""
        if retained:
            raise Refused("retained")
        signal = decode_signal(message)
        if signal.cohort != self._cohort:
            raise Refused("cohort")
        set_back = self._last_round > now_s + MOST_AHEAD_S
        unused = set_back and self._unused_after < signal.round < self._unused_before
        if signal.round <= self._last_round and not unused:
            raise Refused("replayed")
        age_s = now_s - signal.round
        if age_s >= min(signal.valid_s, MOST_BEHIND_S):
            raise Refused("expired")
        if age_s < -MOST_AHEAD_S:
            raise Refused("early")
        # Any round admitted before a restart is older than this, so nothing need be stored.
        if age_s >= uptime_s - MOST_AHEAD_S:
            raise Refused("before boot")
        digest = self.verify(self._modulus, message)
        if unused:
            self._unused_after = signal.round
        else:
            if signal.round - self._last_round > _JUMP_S:
                self._unused_after, self._unused_before = self._last_round, signal.round
            self._last_round = signal.round
        return signal, digest
