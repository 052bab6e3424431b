"""The thermostats' gate, with the memory that a host can afford."""

from collections import deque

from shared.gate import MOST_AHEAD_S, Gate
from shared.wire import Refused, Signal

_REMEMBERED_ROUNDS = 1000


class CollectorGate:
    """Admits any round that it has not summed before, even one older than the last.

    After a clock that ran ahead is put right, a thermostat refuses rounds until time has caught up.
    If a collector did so, its whole cohort would go untallied.
    """

    def __init__(self, modulus: int, cohort: int) -> None:
        self._modulus, self._cohort = modulus, cohort
        self._gate = Gate(modulus, cohort)
        self._taken = deque([0], _REMEMBERED_ROUNDS)
        self._forgotten_up_to = 0

    def admit(
        self, message: bytes, retained: bool, now_s: int, uptime_s: int
    ) -> tuple[Signal, bytes]:
        try:
            signal, digest = self._gate.admit(message, retained, now_s, uptime_s)
        except Refused as refusal:
            if str(refusal) != "replayed":
                raise
            unused_gate = Gate(self._modulus, self._cohort)
            try:
                signal, digest = unused_gate.admit(message, retained, now_s, uptime_s)
            except Refused:
                raise refusal from None
            in_order = signal.round > self._taken[-1] or self._taken[-1] > now_s + MOST_AHEAD_S
            if not in_order or signal.round <= self._forgotten_up_to:
                raise
        if signal.round in self._taken:
            raise Refused("replayed")
        if len(self._taken) == _REMEMBERED_ROUNDS:
            self._forgotten_up_to = max(self._forgotten_up_to, self._taken[0])
        self._taken.append(signal.round)
        return signal, digest
