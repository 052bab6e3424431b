"""The hours ahead as the estimator sees them: the baseline, its peak, and a plan for them."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from math import inf, nan, sqrt
from typing import Literal, NamedTuple

import numpy as np

from aggregator.models.events import Event
from aggregator.models.series import Floats
from aggregator.planning.estimator import FleetEstimator
from aggregator.planning.outlook import AHEAD_S, Now, Outlook
from aggregator.planning.peak_limited import QUARTER_S, Limits, Planner, Steps
from shared.programs import PERIOD_S

PeakLimit = float | Literal["none"] | None
"""In kW. None is the peak that the homes would reach by themselves."""
HEADROOM = 0.98
"""A plan keeps to this share of a limit in kW, which leaves room for the error of tracking."""
_UNPROVED_SHARE, _MOST_UNPROVED = 0.2, 0.05
"""A day may turn out milder than foreseen. So until its peak is due, a plan keeps back this share
of the rise that is still to come, but no more than this share of the peak."""
_CALLED_CAUTION = 3
"""About an event, which pre-cools at the limit for hours, it keeps back this many times as much."""
_CALLED_PEAK = 1.012
"""But it may always reach this share of the baseline so far. Under that, rooms would warm before
the event began."""
_HELD_SHARE = 1.38
"""Of the deepest shed that a plan finds, this much is held. A plan keeps further from the bands'
edges than thermostats do, so at 1 an event ends with cold to spare."""
_READIED_SHARE = 1.2
"""Of an ordered shed, in case the homes store less than is thought."""
_GROUPS = 3
_STEPS_S = (2 * 3600, QUARTER_S), (6 * 3600, 1800), (inf, 3600)
"""Up to each time ahead, the length of the steps."""
_SCATTER_PEAK, _FEWEST_HOMES = 0.25, 400
"""The model's power is smooth. Real homes switch at random, which lifts their highest five minutes
by about this share of a unit's power, over the root of their number. A smaller fleet than this gets
no more, since it is also tracked less closely."""


class Cap(NamedTuple):
    start_s: int
    end_s: int
    fleet_kw: float


class DayAhead:
    """Powers are in kW for the mean home, as its nameplate reports them.

    It copies what it needs of the estimator, so another thread may solve it.
    """

    def __init__(
        self,
        estimator: FleetEstimator,
        outlook: Outlook,
        now: Now,
        ahead_s: float = AHEAD_S,
        events: Sequence[Event] = (),
        control_share: float = 0.0,
    ) -> None:
        model, start_s = estimator.model, now.time_s // PERIOD_S * PERIOD_S
        ahead = outlook.horizon(now._replace(time_s=start_s), PERIOD_S, ahead_s)
        edges_s = _edges_s(start_s, ahead.time_s[-1] + PERIOD_S)
        for edge_s in (each_s for event in events for each_s in event.periods_s):
            if edges_s[0] < edge_s < edges_s[-1]:
                edges_s = np.union1d(edges_s, edge_s)
        firsts = ((edges_s[:-1] - start_s) // PERIOD_S).astype(int)
        felt = model.felt_weather(ahead.time_s, ahead.outdoor_c, ahead.solar_w_m2)
        totals = np.add.reduceat([ahead.price_per_mwh, *felt], firsts, axis=1)
        self.steps = Steps(edges_s, *(totals * PERIOD_S / np.diff(edges_s)))
        state, middles_s = model.state(), self.steps.middles_s
        self._called = np.array([any(e.involves(at_s) for e in events) for at_s in middles_s])
        self._planner = Planner(state, self.steps, _GROUPS, self._called)
        self._sampled = len(state.homes)
        self.alone_kw = self._planner.alone.power_kw / self._sampled
        """The baseline, at each step."""

        tomorrow = datetime.fromtimestamp(now.time_s, estimator.zone).date() + timedelta(1)
        midnight_s = datetime.combine(tomorrow, time(), estimator.zone).timestamp()
        self._days = (self.steps.middles_s > midnight_s).astype(np.int64)
        self._days -= self._days[0]
        scatter_kw = _SCATTER_PEAK * model.rated_kw / sqrt(max(estimator.homes, _FEWEST_HOMES))
        coming_kw = float(self.alone_kw[self._days == 0].max())
        self.peak_kw = max(estimator.alone_peak_kw, coming_kw) + scatter_kw
        """The highest that the homes would draw today by themselves."""
        self._seen_kw = np.maximum(self.alone_kw, estimator.alone_peak_kw) + scatter_kw
        self._later_peak_kw = float(self.alone_kw[self._days == self._days[-1]].max()) + scatter_kw
        if edges_s[-1] < midnight_s + 20 * 3600:
            # Tomorrow's own peak may not be in view yet.
            self._later_peak_kw = max(self._later_peak_kw, self.peak_kw)
        self._fleet_size = max(estimator.fleet_size, 1)
        self._warm_c_h, self._steered_h = estimator.warm_c_h, estimator.steered_h

        self._aside = estimator.control.share_or(control_share)
        spans = {each: np.searchsorted(each.periods_s, middles_s) == 1 for each in events}
        self._events = {each: during for each, during in spans.items() if during.any()}
        self._steered = 1 - self._aside * self._called
        """The share of the load that follows the plan, at each step."""

    def price_ratio(self, until_s: int) -> float:
        """The largest price before that time, over the mean of those in view."""
        sizes = np.abs(self.steps.price_per_mwh)
        mean = np.average(sizes, weights=self.steps.hours)
        return float(sizes[self.steps.edges_s[:-1] < until_s].max() / mean) if mean else 1.0

    def most_kw(self, peak_kw: PeakLimit, caps: Sequence[Cap]) -> Floats:
        """At each step. The limit and the caps are in the fleet's true kW."""
        share, edges_s = HEADROOM / self._fleet_size, self.steps.edges_s
        most_kw = np.where(self._days, self._later_peak_kw, self.peak_kw)
        unproved_kw = np.maximum(most_kw - np.maximum.accumulate(self._seen_kw), 0)
        kept_kw = np.minimum(_UNPROVED_SHARE * unproved_kw, _MOST_UNPROVED * most_kw)
        most_kw -= kept_kw * np.where(self._called, _CALLED_CAUTION, 1)
        proved_kw = _CALLED_PEAK * np.maximum.accumulate(self._seen_kw)
        most_kw = np.where(self._called, np.maximum(most_kw, proved_kw), most_kw)
        if peak_kw is not None:
            most_kw[:] = inf if isinstance(peak_kw, str) else share * peak_kw
        for cap in caps:
            # From a step before, since a plan runs between the steps' middles.
            under = (edges_s[1:] > cap.start_s - QUARTER_S) & (edges_s[:-1] < cap.end_s)
            most_kw[under] = np.minimum(most_kw[under], share * max(cap.fleet_kw, 0))
        return most_kw

    def solve(self, most_kw: Floats, setback_c: float, from_kw: float = nan) -> Floats:
        """The plan's power at each step. A RunError if the solver fails."""
        warm_c_h = self._warm_c_h - setback_c * self._steered_h
        aside_kw, scale = (1 - self._steered) * self.alone_kw, self._sampled / self._steered
        wanted = _READIED_SHARE * self._sampled / (1 - self._aside) / self._fleet_size
        limits = Limits(
            (most_kw - aside_kw) * scale,
            self._days,
            setback_c,
            warm_c_h,
            (from_kw - aside_kw[0]) * scale[0],
            sheds=[
                (during, wanted * (each.shed_kw or inf)) for each, during in self._events.items()
            ],
        )
        return np.asarray(self._planner.solve(limits) / scale + aside_kw)

    def sheds_kw(self, plan_kw: Floats) -> dict[Event, float]:
        """The level below the baseline at which that plan lets each event be held."""
        sheds = {}
        for event, during in self._events.items():
            most_kw = _HELD_SHARE * max(float((self.alone_kw - plan_kw)[during].min()), 0.0)
            sheds[event] = min((event.shed_kw or inf) / self._fleet_size, most_kw)
        return sheds


def _edges_s(start_s: float, end_s: float) -> Floats:
    """Steps that lengthen with the distance, and begin where prices change."""
    edges_s = [start_s]
    for ahead_s, step_s in _STEPS_S:
        while edges_s[-1] < min(end_s, np.ceil((start_s + ahead_s) / 3600) * 3600):
            edges_s.append(min((edges_s[-1] // step_s + 1) * step_s, end_s))
    return np.array(edges_s, np.float64)
