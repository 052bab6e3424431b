"""Follow a least-cost plan by broadcasting a setpoint velocity (Halder et al. 2017).

Every five minutes the plan is made again from the fleet model, and the reference ramps towards
it. Every round a PID loop moves the offset so that the tallied power meets the reference.
"""

from math import isnan, nan

from aggregator.models.homes import Homes
from aggregator.models.tally import Tally
from aggregator.planning.estimator import FleetEstimator
from aggregator.planning.followable import soften, steps_at_price
from aggregator.planning.least_cost import least_cost
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Program, Request
from aggregator.programs.pid import Pid
from aggregator.programs.settings import Setup
from shared.programs import PERIOD_S, POWER, STORED

_STORED_SHARE = 0.15
"""The share of ε spent on stored cooling, in one round of each period. It is small because a home's
mean stored cooling hints at the width of its band."""
_SETTLING_PERIODS = 5
"""With fewer periods than this left at one price, the reference moves only part of the way to the
plan. The plan would swing hard there to correct small errors of stored energy."""


class Track(Program):
    name = "track"
    houses = "first-order"
    sends_offset = True
    reference_label = "Plan"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._estimator = FleetEstimator(setup.sample)
        self._pid = Pid()
        self._asks = (Ask(POWER, 1, setup.largest_kw, 1.0),)
        self._period_asks = (
            Ask(POWER, 1, setup.largest_kw, 1 - _STORED_SHARE),
            Ask(STORED, 1, 1.0, _STORED_SHARE),
        )
        self._time_s = 0
        self._tally: Tally | None = None
        self._homes = 0
        # The mean home's reference goes from the first power to the second in the period.
        self._ramp_kw = (nan, nan)

    def request(self, now: Now, steer: bool) -> Request:
        steered = not isnan(self.reference_kw)
        if self._time_s:
            self._pid.advance(now.time_s - self._time_s, steered)
        self._time_s = now.time_s
        new_period = self._estimator.advance(
            now, self._pid.offset if steered or self._pid.offset else nan
        )
        asks = self._period_asks if new_period else self._asks
        tally, self._tally = self._tally, None
        if not steer or not (steered or tally):
            self.reference_kw = nan
            return Request((), asks)

        if new_period or not steered:
            from_kw = self._ramp_kw[1] if steered else self._estimator.power_kw
            self._ramp_kw = from_kw, self._replan(now, from_kw)
        progress = min(1, (now.time_s % PERIOD_S + now.round_s / 2) / PERIOD_S)
        reference_kw = self._ramp_kw[0] + progress * (self._ramp_kw[1] - self._ramp_kw[0])
        self.reference_kw = reference_kw * self._homes

        if tally is None:
            self._pid.velocity_per_s = 0.0
        else:
            rated_kw = self._estimator.model.rated_kw
            error = (self._estimator.power_kw - reference_kw) / rated_kw
            self._pid.update(error, tally.noise[POWER] / tally.count / rated_kw, now.round_s)
        return Request((self._pid.offset, self._pid.velocity_per_s), asks)

    def take(self, tally: Tally) -> None:
        self._tally, self._homes = tally, tally.homes
        self._estimator.take(tally)

    def homes(self) -> Homes:
        return self._estimator.model.homes()

    def memory(self) -> list[float]:
        return [self._pid.offset, *self._estimator.model.parameters]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        self._pid.offset = memory[0]
        self._pid.advance(seconds_ago, steered=False)
        self._estimator.model.resume(memory[1:], self._pid.offset)

    def _replan(self, now: Now, from_kw: float) -> float:
        """The mean home's power at the end of this period."""
        model = self._estimator.model
        homes, horizon = model.homes(), self.setup.outlook.horizon(now, PERIOD_S)
        plan_kw = least_cost(homes, horizon) / len(homes)
        left = steps_at_price(horizon, 0)
        wanted_kw = soften(plan_kw[:left], PERIOD_S)[0]
        wanted_kw = from_kw + (wanted_kw - from_kw) * min(1, left / _SETTLING_PERIODS)
        least_kw, most_kw = model.reach_kw(now.outdoor_c, now.solar_w_m2, PERIOD_S)
        next_kw = wanted_kw
        if left == 1 < len(plan_kw):
            # The ramp into the next price interval straddles the change of price.
            next_kw = soften(plan_kw[1 : 1 + steps_at_price(horizon, 1)], PERIOD_S)[0]
        return float(min(max(wanted_kw, least_kw), most_kw) + next_kw) / 2
