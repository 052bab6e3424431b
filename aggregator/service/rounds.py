"""The aggregator's round, without I/O: a program's request out, the cohorts' sums in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.errors import InputError
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Program, Tally
from aggregator.tally.ledger import Ledger
from aggregator.tally.quorum import MIN_COHORT, Quorum
from shared.programs import PROGRAMS
from shared.wire import MAX_NOISE_SCALE, MAX_VALID_S, MICRO, UNITS, Field, Signal

LEAST_EPSILON, MOST_EPSILON = 0.01, 100.0
LONGEST_ROUND_S = 300
_BLIND_ROUNDS = 6
"""After this many rounds in a row without a tally, the fleet is released."""


@dataclass(frozen=True)
class Privacy:
    epsilon: float = 1.0
    """For each round."""
    min_cohort: int = MIN_COHORT


class CohortSum(NamedTuple):
    """A cohort's unmasked answer. Below the quorum there is a turnout and no sums."""

    cohort: int
    turnout: int
    sums: NDArray[np.int64] | None


class Rounds:
    def __init__(
        self, program: Program, cohorts: Mapping[int, int], privacy: Privacy, zone: tzinfo
    ) -> None:
        """`cohorts` gives each cohort's number of enrolled homes."""
        self.program = program
        self.ledger = Ledger(zone)
        self._privacy = privacy
        self._homes = sum(cohorts.values())
        self._quorums = {key: Quorum(homes, privacy.min_cohort) for key, homes in cohorts.items()}
        self._signals: dict[int, Signal] = {}
        self._asks: tuple[Ask, ...] = ()
        self._fields: tuple[Field, ...] = ()
        self._blind_rounds = _BLIND_ROUNDS

    @property
    def blind(self) -> bool:
        return self._blind_rounds >= _BLIND_ROUNDS

    def open(self, now: Now, steer: bool = True) -> list[Signal]:
        """One signal for each cohort."""
        request = self.program.request(now, steer and not self.blind)
        if request.asks != self._asks:
            self._asks, self._fields = request.asks, tuple(map(self._field, request.asks))
        self.ledger.charge(now.time_s, sum(field.micro_epsilon for field in self._fields))
        # Long enough to ride out two lost signals.
        valid_s = min(max(3 * now.round_s, 30), MAX_VALID_S)
        self._signals = {
            cohort: Signal(
                cohort,
                now.time_s,
                now.round_s,
                valid_s,
                quorum.value,
                now.outdoor_c,
                now.solar_w_m2,
                PROGRAMS[self.program.name],
                self._fields,
                request.values,
            )
            for cohort, quorum in self._quorums.items()
        }
        return list(self._signals.values())

    def close(self, answers: Sequence[CohortSum]) -> Tally | None:
        """Add up whatever the cohorts released and hand it to the program."""
        count, noise_draws, released = 0, 0.0, []
        for cohort, turnout, sums in answers:
            self._quorums[cohort].record(turnout)
            if sums is not None:
                count += turnout
                noise_draws += turnout / self._signals[cohort].quorum
                released.append(sums)
        if not released:
            self._blind_rounds += 1
            return None
        self._blind_rounds = 0

        total = sum(released[1:], released[0]) / UNITS
        tally = Tally({}, {}, count, self._homes)
        at = 0
        for field in self._fields:
            tally.sums[field.kind] = total[at : at + field.slots]
            tally.noise[field.kind] = field.noise_scale() / UNITS * sqrt(2 * noise_draws)
            at += field.slots
        self.program.take(tally)
        return tally

    def _field(self, ask: Ask) -> Field:
        field = Field(
            ask.kind,
            ask.slots,
            ceil(ask.bound * UNITS),
            int(self._privacy.epsilon * ask.share * MICRO),
        )
        if field.noise_scale() > MAX_NOISE_SCALE:
            raise InputError(
                f"ε = {self._privacy.epsilon:g} needs more noise than a report can carry for "
                f"units of {ask.bound:g} kW. Raise ε."
            )
        return field
