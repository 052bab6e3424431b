"""Follow a regulation signal by broadcasting a threshold price (Zhang et al.).

Every five minutes the model is fitted to the rounds just past, and the dynamic program is solved
again. Every round the price is looked up from the tallied power, the signal and its direction.
"""

from collections import deque
from concurrent.futures import Future
from math import expm1, nan

import numpy as np

from aggregator.models.tally import Tally
from aggregator.planning.house_table import LOCKOUT_S
from aggregator.planning.outlook import Now
from aggregator.planning.price_fit import fit_appliances, fit_signal_chain
from aggregator.planning.price_model import FALLING, RISING, Appliances, Policy, PriceProblem
from aggregator.planning.price_solvers import policy_iteration
from aggregator.programs.base import Request
from aggregator.programs.basepoint import Regulating
from aggregator.programs.settings import Setup
from shared.band import ENGAGE_S

_GROUPS, _LEVELS = 200, 21
"""The size of the dynamic program, whatever that of the fleet."""
_TOLERANCE = 1e-4
_HISTORY_S = 1800
_CYCLE_S = 1200
"""Packets are sized for three starts an hour."""
_LEAST_FREE_S = 60
_LOOKS_PER_REST = 3
"""How often an idle unit looks at the price during one rest. At a duty of 0.6 this is the paper's
one look a minute. A fixed rate would start far too many units in mild weather, when most are
idle."""
_TOLERATED_SURGE, _SURGE_S = 0.015, 5
"""As a share of all units. What is beyond it would be stopped in this time, if all were free."""
_ANSWER_ROUNDS = 1.5
"""The time constant, in rounds, with which the policy removes an error. The dynamic program assumes
that the load is seen continuously, so a quicker policy would overshoot between rounds."""


class Price(Regulating):
    name = "price"
    purpose = "Following the regulation signal by a price"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._policy: Policy | None = None
        self._solving: Future[tuple[Policy, float]] | None = None
        self._history: deque[tuple[float, float, float]] = deque()
        """For each round: the share connected, the price and the signal."""
        self._all_on_kw = self._look_s = self._run_on_s = nan
        self._tallied = False
        self._signal, self._direction = 0.0, RISING
        self._engaged_s = self._middle = 0.0

    @classmethod
    def compile(cls, setup: Setup) -> None:
        chain = fit_signal_chain(np.zeros(1), cls.round_s, _LEVELS)
        policy_iteration(PriceProblem(10, 0.5, 0.1, 1.0, Appliances(0.01, 0.01), chain), 1.0)

    def decide(self, now: Now, tally: Tally | None, steer: bool) -> Request:
        estimate, self._tallied = self.setup.estimate, self._tallied or bool(tally)
        asks = self.power_asks(estimate.begins_period)
        if not (steer and self._tallied):
            self.basepoint_kw = self.reference_kw = nan
            self._policy = self._solving = None
            self._engaged_s = now.time_s + ENGAGE_S
            self._history.clear()
            return Request((), asks)

        self._all_on_kw = estimate.fleet_size * estimate.rated_kw
        self.basepoint_kw = self._basepoint.declared_kw(now)
        self.reference_kw = self._basepoint.reference_kw(now)
        asked_kw = self._basepoint.asked_kw(now)
        middle_kw = self.reference_kw + asked_kw
        # In the paper's sign, where a positive signal asks for more load.
        signal = -asked_kw / self._basepoint.capacity_kw()
        if abs(signal - self._signal) > 1e-9:
            self._signal, self._direction = signal, RISING if signal > self._signal else FALLING
        self._renew_policy(estimate.begins_period, now.round_s, middle_kw)
        if self._policy is None:
            self.basepoint_kw = self.reference_kw = nan
            return Request((), asks)
        # After a failed round, assume that the last error has been corrected. Otherwise the same
        # correction would be sent again and again.
        power_kw = estimate.power_kw * estimate.fleet_size if tally else self.reference_kw
        connected = power_kw / self._all_on_kw
        # The policy was solved before the other load or the nameplates' bias last moved.
        moved = middle_kw / self._all_on_kw - self._middle
        price = self._policy.threshold(connected - moved, signal, self._direction)

        # Rounds that the model does not describe are left out of the fit: those while the bands are
        # still widening, and those with no unit left to start.
        telling = tally and now.time_s >= self._engaged_s and price > 0
        self._history.append((connected if telling else nan, price, signal))
        if len(self._history) * now.round_s > _HISTORY_S:
            self._history.popleft()
        # No price stops a unit before its packet ends, so a surge also cuts the packets short.
        surge = max(connected - self.reference_kw / self._all_on_kw - _TOLERATED_SURGE, 0)
        ends_per_s = 1 / self._run_on_s + surge / _SURGE_S
        chances = (-expm1(-now.round_s * per_s) for per_s in (1 / self._look_s, ends_per_s))
        return Request((price, *chances), asks)

    def _renew_policy(self, new_period: bool, round_s: int, middle_kw: float) -> None:
        """The last policy stands while the next is being solved."""
        if self._solving is None and (new_period or self._policy is None):
            problem, middle = self._problem(round_s, middle_kw), middle_kw / self._all_on_kw
            self._solving = self.setup.solver.submit(
                lambda: (policy_iteration(problem, _TOLERANCE), middle)
            )
        if self._solving and self._solving.done():
            solved, self._solving = self._solving, None
            self._policy, self._middle = solved.result()

    def _problem(self, round_s: int, middle_kw: float) -> PriceProblem:
        """The dynamic program, fitted to recent rounds.

        It also sets the mean times between looks and between packets' ends to suit the fleet's
        duty.
        """
        basepoint = max(middle_kw, 0) / self._all_on_kw
        capacity = self._basepoint.capacity_kw() / self._all_on_kw
        duty = min(basepoint, 0.95)
        self._run_on_s = max(duty * _CYCLE_S - LOCKOUT_S, _LEAST_FREE_S)
        free_rest_s = max((1 - duty) * _CYCLE_S - LOCKOUT_S, _LEAST_FREE_S)
        self._look_s = free_rest_s / _LOOKS_PER_REST
        # The model has no lockouts, so its rates are those over a whole rest and a whole run.
        prior = Appliances(
            _LOOKS_PER_REST / (LOCKOUT_S + free_rest_s), 1 / (LOCKOUT_S + self._run_on_s)
        )
        connected, prices, signal = np.array(self._history or [(nan, nan, 0.0)]).T
        units = fit_appliances(connected, prices, signal, round_s, prior)
        # Near the reference the problem is linear-quadratic, so K sets its time constant.
        looks_per_s = (1 - duty) * max(units.looks_per_s, prior.looks_per_s)
        penalty_per_s = capacity**2 / (2 * looks_per_s * (_ANSWER_ROUNDS * round_s) ** 2)
        chain = fit_signal_chain(signal, round_s, _LEVELS)
        return PriceProblem(_GROUPS, basepoint, capacity, penalty_per_s, units, chain)
