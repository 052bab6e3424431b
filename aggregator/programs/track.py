"""Follow a least-cost plan by broadcasting a setpoint velocity (Halder et al. 2017).

The plan is made again from the estimator, most often in dear hours. Every round a PID loop moves
the offset so that the tallied power meets it.
"""

from bisect import bisect_right
from concurrent.futures import Future
from math import isnan, nan
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from aggregator.models.events import event_at
from aggregator.models.series import Floats
from aggregator.models.tally import Tally
from aggregator.planning.day_ahead import DayAhead
from aggregator.planning.estimator import still_held
from aggregator.planning.outlook import AHEAD_S, Now
from aggregator.planning.peak_limited import QUARTER_S
from aggregator.programs.ability import Ability
from aggregator.programs.base import Program, Request
from aggregator.programs.called_events import Held, with_events
from aggregator.programs.pid import Pid
from aggregator.programs.settings import MOST_KW, Settings, SettingsOf, Setup
from shared.band import MOST_OFFSET
from shared.programs import PERIOD_S, POWER

_USUAL_PLAN_S, _PLAN_LIVES_S = 1800, (PERIOD_S, 600, QUARTER_S, 1800)
"""A plan stands this long at the mean price. A stale one costs in proportion to the price, so at
higher prices it stands for whichever of these is nearest to the inverse proportion."""
_EVENT_PLAN_S = 600
_STRAYED_C, _STRAYED = 1.0, 0.04
"""A change in the forecast's error, and a miss of the plan as a share of the rated power."""
_SPARE_OFFSET = 0.3
"""How far the offset may go past the model's last useful one, in case the model is wrong."""
_RESUMING_OFFSET = 0.5
_BRAKING_S = 1000
"""All bands reach their warm edges at about one offset. If they arrived at speed, a shed would end
in one step."""


def _kw_or_none(value: object, check: ValidatorFunctionWrapHandler) -> object:
    try:
        return check(value)
    except ValidationError:
        raise ValueError(f'give a number of kW above 0, up to {MOST_KW:,.0f}, or "none"') from None


class TrackSettings(Settings):
    limit_key = "peak_kw"
    peak_kw: Annotated[
        Annotated[float, Field(gt=0, le=MOST_KW)] | Literal["none"] | None,
        WrapValidator(_kw_or_none),
    ] = Field(
        default=None,
        title="Peak limit, kW",
        description="the limit on the peak, or none. Default: the homes' own, as estimated.",
    )
    setback_c: float = Field(
        default=0.0,
        ge=0,
        le=10,
        title="Setback, °C",
        description="how much warmer, or in heating cooler, the mean room may be over a day.",
    )

    def warnings(self, fleet: Ability) -> list[str]:
        if self.peak_kw is None or self.peak_kw == "none":
            return []
        return fleet.cannot_hold(self.peak_kw, "the peak limit")


class _Plan(NamedTuple):
    """The mean home's power. The reference is the line between these points."""

    time_s: list[float]
    power_kw: list[float]
    held: Held | None = None

    def at(self, time_s: float) -> float:
        after = bisect_right(self.time_s, time_s)
        if not 0 < after < len(self.time_s):
            return self.power_kw[-1 if after else 0]
        from_s, to_s = self.time_s[after - 1 : after + 1]
        from_kw, to_kw = self.power_kw[after - 1 : after + 1]
        return from_kw + (to_kw - from_kw) * (time_s - from_s) / (to_s - from_s)


class Track(Program):
    name = "track"
    purpose = "Moving load to cheap hours"
    houses = "first-order"
    settings = SettingsOf(TrackSettings)
    sends_offset = True
    home_epsilon = 200.0
    reference_label = "Plan"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._pid = Pid()
        self._time_s = self._asked_s = self._checked_s = 0
        self._planned_error_c, self._replan_s = 0.0, _USUAL_PLAN_S
        self._tally: Tally | None = None
        self._plan = _Plan([], [])
        self._solving: Future[_Plan] | None = None
        self._planned_for: object = None
        self._failure: BaseException | None = None
        self._home_kw = nan

    def request(self, now: Now, steer: bool) -> Request:
        estimator, steered = self.setup.estimator, not isnan(self.reference_kw)
        if steered:
            self._pid.advance(now.time_s - self._time_s)
        self._time_s = now.time_s
        new_period = estimator.advance(now, self._pid.offset if steered else nan)
        tally, self._tally = self._tally, None
        # Straight after another program, the fleet is taken over without a round of listening.
        handed_over = estimator.was_steering(now.time_s) and not isnan(estimator.filtered_kw)
        if not steer or not (steered or tally or handed_over):
            self.reference_kw, self._solving, self._failure = nan, None, None
            return with_events(Request((), self.power_asks(new_period)), self.setup, now)

        if not steered:
            self._take_over(now)
        estimator.steered_s = now.time_s
        self._home_kw = self._planned_kw(now)
        self.reference_kw = self._home_kw * estimator.fleet_size
        if tally is None:
            self._pid.velocity_per_s = 0.0
        else:
            rated_kw = estimator.model.rated_kw
            error = (estimator.power_kw - self._home_kw) / rated_kw
            self._pid.update(
                error,
                tally.noise[POWER] / tally.count / rated_kw,
                now.round_s,
                self._home_kw / rated_kw,
            )
        request = Request((self._pid.offset, self._pid.velocity_per_s), self.power_asks(new_period))
        return with_events(request, self.setup, now)

    def take(self, tally: Tally) -> None:
        self._tally = tally
        self.setup.estimator.take(tally)

    def memory(self) -> list[float]:
        return [self._pid.offset, *self.setup.estimator.model.parameters]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        """The calibration is the estimator's, but a released store has it only here."""
        estimator = self.setup.estimator
        if not estimator.is_calibrated:
            estimator.model.resume(memory[1:], memory[0] if seconds_ago < PERIOD_S else 0.0)

    def warning(self) -> str | None:
        if self._solving and self._time_s - self._asked_s > QUARTER_S:
            return "The last plan is kept, because the planner has not answered."
        return f"The last plan is kept, because {self._failure}." if self._failure else None

    def _take_over(self, now: Now) -> None:
        """From where the rooms are, and from the power that the fleet is drawing."""
        estimator, last_offset, self._pid = self.setup.estimator, self._pid.offset, Pid(_BRAKING_S)
        self._pid.offset = estimator.model.holding_offset()
        held = still_held(abs(now.time_s - estimator.steered_s))
        if held and not estimator.was_steering(now.time_s):
            # After an outage the model has only guessed at the rooms. Too low an offset would start
            # many compressors at once, and too high a one only rests some.
            self._pid.offset = max(self._pid.offset, held * max(last_offset, _RESUMING_OFFSET))
        self._home_kw, self._planned_for = estimator.filtered_kw, None
        self._plan, self._solving = _Plan([now.time_s], [self._home_kw]), None

    def _planned_kw(self, now: Now) -> float:
        """The mean home's power, by the latest plan that has been solved."""
        if self._solving is None and self._plan_is_stale(now):
            self._solving = self._start_solving(now)
        if self._solving and self._solving.done():
            solved, self._solving = self._solving, None
            self._failure = solved.exception()
            self._plan = self._plan if self._failure else solved.result()
        planned_kw, held = self._plan.at(now.time_s + now.round_s / 2), self._plan.held
        return held.reference_kw(planned_kw, self.setup, now.time_s) if held else planned_kw

    def _plan_is_stale(self, now: Now) -> bool:
        """Often about a dear hour. Otherwise seldom, unless the weather or the fleet strays."""
        setup, estimator = self.setup, self.setup.estimator
        given = setup.settings, [cap.start_s for cap in setup.coming_caps], setup.events
        if given != self._planned_for:
            self._planned_for = given
            return True
        if now.time_s // self._replan_s != self._asked_s // self._replan_s:
            return True
        if now.time_s // QUARTER_S == self._checked_s // QUARTER_S:
            return False
        self._checked_s = now.time_s
        return (
            abs(estimator.model.outdoor_error_c - self._planned_error_c) > _STRAYED_C
            or abs(estimator.filtered_kw - self._home_kw) > _STRAYED * estimator.model.rated_kw
        )

    def _start_solving(self, now: Now) -> Future[_Plan]:
        setup, settings = self.setup, self.settings
        most = min(setup.estimator.model.useful_offset() + _SPARE_OFFSET, MOST_OFFSET)
        self._pid.least_offset, self._pid.most_offset = -most, most
        self._asked_s = self._checked_s = now.time_s
        self._planned_error_c = setup.estimator.model.outdoor_error_c
        ahead = DayAhead(
            setup.estimator, setup.outlook, now, AHEAD_S, setup.events, setup.control_share
        )
        life_s = _USUAL_PLAN_S / max(ahead.price_ratio(now.time_s + 3600), 0.1)
        if event_at(setup.events, now.time_s):
            life_s = min(life_s, _EVENT_PLAN_S)
        self._replan_s = min(_PLAN_LIVES_S, key=lambda each_s: abs(each_s - life_s))
        most_kw = ahead.most_kw(settings.peak_kw, setup.coming_caps)
        if len(self._plan.time_s) == 1:
            # Until a first plan is solved, the fleet follows its baseline within the limits.
            self._plan = _from_now(
                ahead, np.minimum(ahead.alone_kw, most_kw), self._home_kw, now.time_s
            )
        return setup.solver.submit(
            _solve, ahead, most_kw, settings.setback_c, self._home_kw, now.time_s
        )


def _solve(ahead: DayAhead, most_kw: Floats, setback_c: float, from_kw: float, now_s: int) -> _Plan:
    power_kw = ahead.solve(most_kw, setback_c, from_kw)
    held = Held(ahead.sheds_kw(power_kw), ahead.steps, ahead.alone_kw, most_kw)
    return _from_now(ahead, power_kw, from_kw, now_s)._replace(held=held if held.sheds_kw else None)


def _from_now(ahead: DayAhead, power_kw: Floats, from_kw: float, now_s: int) -> _Plan:
    later = ahead.steps.middles_s > now_s
    return _Plan(
        [now_s, *ahead.steps.middles_s[later].tolist()], [from_kw, *power_kw[later].tolist()]
    )
