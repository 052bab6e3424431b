"""Follow a least-cost plan by broadcasting a setpoint velocity (Halder et al. 2017).

The plan is made again from the estimate, most often in dear hours. Every round a PID loop moves
the offset so that the tallied power meets it.
"""

from bisect import bisect_right
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from aggregator.models.events import PREPARE_S, Event, event_at
from aggregator.models.series import Floats, Series
from aggregator.models.tally import Tally
from aggregator.models.tariffs import Tariff
from aggregator.planning.commitment import spans_s
from aggregator.planning.day_ahead import Cap, Planning
from aggregator.planning.estimate import STILL_STEERED_S, still_held
from aggregator.planning.outlook import AHEAD_S, Now
from aggregator.planning.peak_limited import QUARTER_S
from aggregator.programs.base import Program, Request, Rest
from aggregator.programs.called_events import EventLevels
from aggregator.programs.pid import Pid
from aggregator.programs.settings import SettingsOf, Setup
from aggregator.programs.track_settings import TrackSettings as TrackSettings
from shared.band import MOST_OFFSET
from shared.programs import PERIOD_S

_USUAL_PLAN_S, _PLAN_LIVES_S = 1800, (PERIOD_S, 600, QUARTER_S, 1800)
"""A plan stands this long at the mean price. A stale one costs in proportion to the price, so at
higher prices it stands for whichever of these is nearest to the inverse proportion."""
_EVENT_PLAN_S, _REST_PLAN_S = 600, 4 * 3600
_STRAYED_C, _STRAYED = 1.0, 0.04
"""A change in the forecast's error, and a miss of the plan as a share of the rated power."""
_SPARE_OFFSET = 0.3
"""How far the offset may go past the model's last useful one, in case the model is wrong."""
_HELD_BACK = 0.05
"""An offset this far above the plan's shows that the loop is holding the limit."""
_RESUMING_OFFSET = 0.5
"""After an outage, steering resumes at this offset or more, less what has faded since."""
_EVENT_LEAD_S = 600
"""Until this long before an event the offset follows the plan's rooms, and from then its power."""
_BRAKING_S, _EVENT_BRAKING_S = 1000, 300
"""All bands reach their warm edges at about one offset. If they arrived at speed, a shed would end
in one step. An event is to reach them before it ends."""


class _Plan(NamedTuple):
    """The mean home's power. The reference is the line between these points."""

    time_s: list[float]
    power_kw: list[float]
    most_kw: float = inf
    """The limit as the plan begins."""
    ordered_kw: float = inf
    """The limit from `peak_kw` and the caps only, without the baseline's peak."""
    levels: EventLevels | None = None
    spans_s: Sequence[tuple[float, float]] = ((-inf, inf),)
    """When the fleet is steered. It rests at other times."""
    offsets: Series | None = None
    """Under total, those that take the rooms along the plan."""

    def steers_at(self, time_s: int) -> bool:
        return any(wake_s <= time_s < rest_s for wake_s, rest_s in self.spans_s)

    def at(self, time_s: float) -> float:
        after = bisect_right(self.time_s, time_s)
        if not 0 < after < len(self.time_s):
            return self.power_kw[-1 if after else 0]
        from_s, to_s = self.time_s[after - 1 : after + 1]
        from_kw, to_kw = self.power_kw[after - 1 : after + 1]
        return from_kw + (to_kw - from_kw) * (time_s - from_s) / (to_s - from_s)


_RESTING_HOME_EPSILON, _GUARDING_HOME_EPSILON = 50.0, 70.0
"""In place of `home_epsilon`, where tallies only keep the baseline, and where they only guard the
peak. Over 24 days of 2015 these cut the composed ε by up to 60%, and the saving by up to 4%."""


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
        self._plan = _Plan([], [], spans_s=())
        self._prices = np.zeros((2, 0))
        """The times and the prices that the plan was made for."""
        self._solving: Future[_Plan] | None = None
        self._planned_for: object = None
        self._failure: BaseException | None = None
        self._home_kw = self._recalled_offset = nan
        self._first_sheds_kw: dict[Event, float] = {}
        self._given: object = None
        self._may_rest = self._waits_to_plan = False

    def decide(self, now: Now, tally: Tally | None, steer: bool) -> Request:
        estimate, steered = self.setup.estimate, not isnan(self.reference_kw)
        if steered:
            self._pid.integrate(now.time_s - self._time_s)
        self._time_s, asks = now.time_s, self.power_asks(estimate.begins_period)
        # Straight after another program, the fleet is taken over without a round of listening.
        handed_over = estimate.was_steering(now.time_s) and not isnan(estimate.filtered_kw)
        if not self._plan.time_s and estimate.was_steering(now.time_s):
            self._plan = _Plan([], [])
        if self.setup.settings != self._given:
            self._given, settings = dict(self.setup.settings), self.settings
            self._may_rest, self.slow_cycles = settings.objective == "total", settings.slow_cycles
        self.rest = self._rest(now) if steer and (tally or self.rest or steered) else None
        self.home_epsilon = _RESTING_HOME_EPSILON if self.rest else type(self).home_epsilon
        if self.rest:
            self.reference_kw = self.target_kw = self.planned_shed_kw = nan
            return Request((), asks)
        if not steer or not (steered or tally or handed_over):
            self.reference_kw = self.target_kw = self.planned_shed_kw = nan
            self._solving = self._failure = None
            return Request((), asks)

        if not steered:
            self._take_over(now)
        self._home_kw = self._planned_kw(now)
        # A surge of the schedules is hardly worth steering away, unless it passes an ordered limit.
        zone, loaded = self.setup.outlook.zone, estimate.modelled.loaded
        surge_kw = estimate.surges.expected_kw(now.time_s, zone, loaded)
        wanted_kw = self._home_kw + min(surge_kw, max(self._plan.ordered_kw - self._home_kw, 0))
        self.reference_kw = wanted_kw * estimate.fleet_size
        at_limit = abs(self._home_kw - self._plan.most_kw) < _STRAYED * self._home_kw
        self.target_kw = wanted_kw if at_limit else nan
        sheds_kw = self._first_sheds_kw.items()
        on_kw = [kw for event, kw in sheds_kw if event.start_s <= now.time_s < event.end_s]
        self.planned_shed_kw = max(on_kw, default=nan)
        event = event_at(self.setup.events, now.time_s)
        # In a freeze the loop that holds the limit spends what was stored, so it tracks the power.
        cooling = estimate.modes.heating < 0.5
        preparing = bool(event and cooling and now.time_s < event.start_s - _EVENT_LEAD_S)
        if self._plan.offsets and (preparing or (self._may_rest and not event)):
            # The plan is a small change to a baseline that may be 20% off, so to track its power
            # would take the rooms to their edges. The loop only holds the limit.
            planned = float(self._plan.offsets.at(now.time_s + now.round_s))
            self._pid.least_offset = min(
                max(planned, -self._pid.most_offset), self._pid.most_offset
            )
            wanted_kw = min(self._plan.most_kw, estimate.rated_kw)
            self.target_kw = wanted_kw if self._pid.offset > planned + _HELD_BACK else nan
            if not (event or self._plan.ordered_kw < inf):
                self.home_epsilon = _GUARDING_HOME_EPSILON
        else:
            self._pid.least_offset = -self._pid.most_offset
        on = bool(event and event.start_s <= now.time_s < event.end_s)
        self._pid.braking_s = _EVENT_BRAKING_S if on else _BRAKING_S
        if (cap_kw := self._cap_kw()) <= wanted_kw:
            wanted_kw = self.target_kw = cap_kw
            self.reference_kw = min(self.reference_kw, cap_kw * estimate.fleet_size)
        if tally is None:
            self._pid.velocity_per_s = 0.0
        else:
            rated_kw = estimate.rated_kw
            error, noise = (estimate.power_kw - wanted_kw) / rated_kw, estimate.noise_kw / rated_kw
            self._pid.update(error, noise, now.round_s, self._home_kw / rated_kw)
        values = self._pid.offset, self._pid.velocity_per_s
        return Request((*values, 1.0) if self.slow_cycles else values, asks)

    def memory(self) -> list[float]:
        return [] if isnan(self.reference_kw) else [self._pid.offset]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        self._recalled_offset = memory[0] if seconds_ago <= STILL_STEERED_S else nan

    def warning(self) -> str | None:
        if self._solving and self._time_s - self._asked_s > QUARTER_S:
            return "The last plan is kept, because the planner has not answered."
        return f"The last plan is kept, because {self._failure}." if self._failure else None

    @property
    def _has_limit(self) -> bool:
        return bool(self.setup.coming_caps) or self.settings.limit_kw is not None

    def _cap_kw(self) -> float:
        """The feeder's own, for the mean home. Its other load moves faster than plans are made."""
        if self.setup.feeder_cap_kw == inf:
            return inf
        estimate = self.setup.estimate
        margin = estimate.errors.margin(self.name)
        return (1 - margin) * self.setup.feeder_cap_kw / max(estimate.fleet_size, 1)

    def _rest(self, now: Now) -> Rest | None:
        """None if the fleet is to be steered in this round."""
        setup = self.setup
        if not self._may_rest or now.time_s >= setup.needed_s or event_at(setup.events, now.time_s):
            return None
        if self.rest or not self._plan.steers_at(now.time_s):
            self._home_kw = nan
            self._update_plan(now)
        if self._plan.steers_at(now.time_s) or (self._failure and self._has_limit):
            return None
        wakes_s = (wake_s for wake_s, _ in self._plan.spans_s if wake_s > now.time_s)
        called_s = (
            each.start_s - PREPARE_S for each in self.setup.events if each.end_s > now.time_s
        )
        unplanned = self._solving or self._waits_to_plan or not self._plan.time_s
        seen_s = now.time_s if unplanned else self._plan.time_s[-1]
        return Rest(min(setup.needed_s, *wakes_s, *called_s, inf), seen_s)

    def _take_over(self, now: Now) -> None:
        """From where the rooms are, and from the power that the fleet is drawing."""
        estimate, last_offset, self._pid = self.setup.estimate, self._pid.offset, Pid(_BRAKING_S)
        self._pid.offset = estimate.model.holding_offset(*now.weather)
        held = still_held(abs(now.time_s - estimate.steered_s))
        if not isnan(self._recalled_offset):
            self._pid.offset, self._recalled_offset = self._recalled_offset, nan
        elif held and not estimate.was_steering(now.time_s):
            # After an outage the model has only guessed at the rooms. Too low an offset would start
            # many compressors at once, and too high a one only rests some.
            self._pid.offset = max(self._pid.offset, held * max(last_offset, _RESUMING_OFFSET))
        self._home_kw, self._planned_for = estimate.filtered_kw, None
        self._plan, self._solving = _Plan([now.time_s], [self._home_kw]), None

    def _planned_kw(self, now: Now) -> float:
        """The mean home's power, by the latest plan that has been solved."""
        self._update_plan(now)
        planned_kw, levels = self._plan.at(now.time_s + now.round_s / 2), self._plan.levels
        return levels.reference_kw(planned_kw, self.setup, now.time_s) if levels else planned_kw

    def _update_plan(self, now: Now) -> None:
        if self._solving is None and (self._waits_to_plan or self._plan_is_stale(now)):
            self._waits_to_plan = not self.setup.may_plan()
            self._solving = None if self._waits_to_plan else self._start_solving(now)
        if self._solving and self._solving.done():
            solved, self._solving = self._solving, None
            self._failure = solved.exception()
            self._plan = self._plan if self._failure else solved.result()
            sheds_kw = self._plan.levels.whole_sheds_kw if self._plan.levels else {}
            self._first_sheds_kw = {e: self._first_sheds_kw.get(e, sheds_kw[e]) for e in sheds_kw}

    def _plan_is_stale(self, now: Now) -> bool:
        """Often about a dear hour. Otherwise seldom, unless the weather or the fleet strays."""
        setup, estimate = self.setup, self.setup.estimate
        given = (
            setup.settings,
            [cap.start_s for cap in setup.coming_caps],
            setup.events,
            setup.outlook.peaks,
        )
        if given != self._planned_for:
            self._planned_for = given
            return True
        if isnan(self._home_kw):
            return self._rest_is_stale(now.time_s)
        if now.time_s // self._replan_s != self._asked_s // self._replan_s:
            return True
        if now.time_s // QUARTER_S == self._checked_s // QUARTER_S:
            return False
        self._checked_s = now.time_s
        return (
            abs(estimate.model.parameter("weather_error_c") - self._planned_error_c) > _STRAYED_C
            or abs(estimate.filtered_kw - self._home_kw) > _STRAYED * estimate.rated_kw
        )

    def _rest_is_stale(self, time_s: int) -> bool:
        """Hourly before a span, often under a limit, and otherwise seldom, or as prices change."""
        near = any(0 < wake_s - time_s < _REST_PLAN_S for wake_s, _ in self._plan.spans_s)
        life_s, prices = 3600 if near else _REST_PLAN_S, self.setup.outlook.price_per_mwh
        if self._failure or self._has_limit:
            life_s = QUARTER_S
        return time_s // life_s != self._asked_s // life_s or not np.array_equal(
            prices.at(self._prices[0]), self._prices[1]
        )

    def _start_solving(self, now: Now) -> Future[_Plan]:
        setup, settings, model = self.setup, self.settings, self.setup.estimate.model
        if not isnan(self._home_kw):
            # An event may use bands wider than the model's, and than the ordinary ones.
            spare = MOST_OFFSET if event_at(setup.events, now.time_s) else _SPARE_OFFSET
            self._pid.most_offset = min(model.useful_offset(*now.weather) + spare, MOST_OFFSET)
        times_s = np.arange(now.time_s, now.time_s + AHEAD_S, QUARTER_S, dtype=np.float64)
        self._prices = np.array([times_s, setup.outlook.price_per_mwh.at(times_s)])
        self._asked_s = self._checked_s = now.time_s
        self._planned_error_c = model.parameter("weather_error_c")
        ahead = Planning(
            setup.estimate, setup.outlook, now, AHEAD_S, setup.events, setup.control_share
        )
        life_s = _USUAL_PLAN_S / max(ahead.price_ratio(now.time_s + 3600), 0.1)
        if event_at(setup.events, now.time_s):
            life_s = min(life_s, _EVENT_PLAN_S)
        self._replan_s = min(_PLAN_LIVES_S, key=lambda each_s: abs(each_s - life_s))
        if len(self._plan.time_s) == 1:
            most_kw = ahead.most_kw(settings.peak_kw, setup.coming_caps)
            # Until a first plan is solved, the fleet follows its baseline within the limits.
            self._plan = _from_now(
                ahead, np.minimum(ahead.baseline_kw, most_kw), self._home_kw, now.time_s
            )
        ordered_kw = ahead.most_kw(settings.peak_kw or "none", setup.coming_caps)[:2].min()
        solve = partial(
            _solve, ahead, settings, setup.coming_caps, setup.tariff, self._home_kw, now.time_s
        )
        return setup.solver.submit(lambda: solve()._replace(ordered_kw=ordered_kw))


def _solve(
    ahead: Planning,
    settings: TrackSettings,
    caps: Sequence[Cap],
    tariff: Tariff | None,
    from_kw: float,
    now_s: int,
) -> _Plan:
    (power_kw, steered, shift_c), most_kw = settings.planned(ahead, caps, tariff, from_kw)
    sheds_kw = ahead.sheds_kw(power_kw)
    levels = EventLevels(sheds_kw, ahead.baseline, most_kw) if sheds_kw else None
    plan = _from_now(ahead, power_kw, from_kw, now_s)._replace(most_kw=most_kw[0], levels=levels)
    if shift_c is not None:
        offsets = ahead.offsets(
            np.r_[ahead.estimate.model.shift_c(), shift_c], settings.slow_cycles
        )
        plan = plan._replace(offsets=Series(np.r_[now_s, ahead.steps.edges_s[1:]], offsets))
    return plan._replace(spans_s=spans_s(steered, ahead.steps.edges_s))


def _from_now(ahead: Planning, power_kw: Floats, from_kw: float, now_s: int) -> _Plan:
    later = ahead.steps.middles_s > now_s
    return _Plan(
        [now_s, *ahead.steps.middles_s[later].tolist()], [from_kw, *power_kw[later].tolist()]
    )
