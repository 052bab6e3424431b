"""The aggregator's round, without I/O: a program's request out, the cohorts' sums in."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.errors import InputError
from aggregator.models.tally import Tally, signal_life_s
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Program, Request
from aggregator.tally.audits import AUDIT_FIELD
from aggregator.tally.epsilon import needed
from aggregator.tally.privacy_ledger import PrivacyLedger
from aggregator.tally.quorum import MIN_COHORT, Quorum
from shared.programs import PERIOD_S, POWER, PROGRAMS
from shared.wire import MAX_NOISE_SCALE, MICRO, UNITS, Field, Signal

LONGEST_ROUND_S = PERIOD_S
_PLAUSIBLE_DEVIATIONS = 15
"""Laplace noise goes further than this once in a billion."""
_BLIND_ROUNDS = 6
"""After this many rounds in a row without a tally, the fleet is released."""


@dataclass(frozen=True)
class Privacy:
    epsilon: float = 1.0
    """For each round."""
    min_cohort: int = MIN_COHORT
    frugal: bool = False
    """Whether to spend only what the program needs of that."""

    @classmethod
    def of(cls, epsilon: float | str, min_cohort: int = MIN_COHORT) -> "Privacy":
        """From a number, or "auto"."""
        return cls(1.0, min_cohort, True) if isinstance(epsilon, str) else cls(epsilon, min_cohort)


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
        self.refused = Counter[str]()
        self.implausible: set[int] = set()
        """The cohorts whose sums were dropped in the last round."""
        self.ledger = PrivacyLedger(zone)
        self.privacy, self.epsilon = privacy, privacy.epsilon
        self.cohort_kw: dict[int, tuple[float, float]] = {}
        """In the last round: each cohort's mean home's power, and the deviation of its noise."""
        self._quorums: dict[int, Quorum] = {}
        self.resize(cohorts)
        self.fleet: tuple[Sequence[int], int] | None = None
        """If these cohorts are part of a fleet: the sizes of all of its, and their sum."""
        self.steered = False
        """Whether the last signal steered."""
        self.tally: Tally | None = None
        """The answer to it."""
        self._signals: dict[int, Signal] = {}
        self._asks: tuple[Ask, ...] = ()
        self._fields: tuple[Field, ...] = ()
        self._blind_rounds, self._micro_epsilon = _BLIND_ROUNDS, 0

    def resize(self, cohorts: Mapping[int, int]) -> None:
        """`present` may then be lowered, if not all who are enrolled are really there."""
        self._quorums = {
            cohort: self._quorums.get(cohort) or Quorum(homes, self.privacy.min_cohort)
            for cohort, homes in cohorts.items()
        }
        self.present, self._sizes = sum(cohorts.values()), list(cohorts.values())

    @property
    def blind(self) -> bool:
        return self._blind_rounds >= _BLIND_ROUNDS

    def send(self, now: Now, request: Request) -> list[Signal]:
        """One signal for each cohort."""
        self.steered, self.tally = bool(request.values), None
        epsilon = self.privacy.epsilon
        if self.privacy.frugal:
            sizes, present = self.fleet or (self._sizes, self.present)
            fleet = sizes, present, now.round_s, self.program.setup.largest_kw
            epsilon = min(needed(self.program.home_epsilon, *fleet), epsilon)
        if (request.asks, epsilon) != (self._asks, self.epsilon):
            self.epsilon = epsilon
            self._asks, self._fields = request.asks, tuple(map(self._field, request.asks))
            self._micro_epsilon = sum(field.micro_epsilon for field in self._fields)
        self.ledger.charge(now.time_s, self._micro_epsilon)
        valid_s = signal_life_s(now.round_s)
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
                self._with_audit() if cohort in self.implausible else self._fields,
                request.values,
            )
            for cohort, quorum in self._quorums.items()
        }
        return list(self._signals.values())

    def close(self, answers: Sequence[CohortSum]) -> Tally | None:
        """Add up whatever the cohorts released."""
        count, noise_draws, released = 0, 0.0, []
        self.implausible.clear()
        self.cohort_kw = {}
        for cohort, turnout, sums in answers:
            self._quorums[cohort].record(turnout)
            if sums is None:
                continue
            sums = sums[: sum(field.slots for field in self._fields)]
            draws = turnout / self._signals[cohort].quorum
            if not self._plausible(sums.tolist(), turnout, draws):
                self.refused["sum implausible"] += 1
                self.implausible.add(cohort)
            else:
                count += turnout
                noise_draws += draws
                released.append(sums)
                if self._fields and (first := self._fields[0]).kind == POWER:
                    noise = first.noise_scale() * sqrt(2 * draws)
                    self.cohort_kw[cohort] = sums[0] / UNITS / turnout, noise / UNITS / turnout
        if not released:
            self._blind_rounds += 1
            return None
        self._blind_rounds = 0

        total = sum(released[1:], released[0]) / UNITS
        tally = Tally({}, {}, count, max(self.present, count))
        at = 0
        for field in self._fields:
            tally.sums[field.kind] = total[at : at + field.slots]
            tally.noise[field.kind] = field.noise_scale() / UNITS * sqrt(2 * noise_draws)
            at += field.slots
        self.tally = tally
        return tally

    def _with_audit(self) -> tuple[Field, ...]:
        """The round's ε stays the same, since devices refuse more."""
        first, *rest = self._fields
        left = first.micro_epsilon - AUDIT_FIELD.micro_epsilon
        return Field(first.kind, first.slots, first.bound, left), *rest, AUDIT_FIELD

    def _plausible(self, sums: list[int], turnout: int, noise_draws: float) -> bool:
        """Whether honest homes could have given these sums. Reports are masked, so a false one can
        be noticed only here."""
        at = 0
        for field in self._fields:
            slots, at = sums[at : at + field.slots], at + field.slots
            slack = _PLAUSIBLE_DEVIATIONS * field.noise_scale() * sqrt(2 * noise_draws)
            most = turnout * field.bound + slack * sqrt(field.slots)
            if min(slots) < -slack or sum(slots) > most:
                return False
        return True

    def _field(self, ask: Ask) -> Field:
        field = Field(
            ask.kind,
            ask.slots,
            ceil(ask.bound * UNITS),
            int(self.epsilon * ask.share * MICRO),
        )
        if field.noise_scale() > MAX_NOISE_SCALE:
            raise InputError(
                f"ε = {self.epsilon:g} needs more noise than a report can carry for "
                f"units of {ask.bound:g} kW. Raise ε."
            )
        return field
