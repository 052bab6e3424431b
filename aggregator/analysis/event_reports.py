"""What an event delivered, by its control group."""

from collections.abc import Sequence
from itertools import pairwise
from math import hypot
from statistics import fmean
from typing import NamedTuple

from aggregator.models.events import PREPARE_S, RECOVER_S, Event
from aggregator.planning.control_group import Sample, baseline_kw, load_share
from aggregator.planning.peak_limited import QUARTER_S
from shared.programs import PERIOD_S

_DEVIATIONS_90 = 1.645


class Measured(NamedTuple):
    """Means over a span. The shed lies from `low_kw` to `high_kw` nine times in ten."""

    start_s: int
    end_s: int
    power_kw: float
    baseline_kw: float
    shed_kw: float
    low_kw: float
    high_kw: float
    periods_s: tuple[int, ...]
    """The starts of those that were tallied."""


class EventReport(NamedTuple):
    event: Measured | None
    """None if no control group was tallied during it."""
    before: Measured | None
    after: Measured | None
    quarters: list[Measured]
    control_homes: float
    matched: bool
    """Whether the hours before have cancelled the luck of the draw."""


def measure_event(event: Event, samples: Sequence[Sample]) -> EventReport:
    """`samples` are those from a day before it until its recovery has ended."""
    first_s, last_s = event.start_s - PREPARE_S, event.end_s + RECOVER_S
    apart = [each for each in samples if each.apart_until_s]
    during = _between(apart, event.start_s, event.end_s)
    if not during or not (share := load_share(samples, during[-1])).value > 0:
        return EventReport(None, None, None, [], 0, False)
    same = [e for e in apart if (e.drawn_s, e.percent) == (during[-1].drawn_s, during[-1].percent)]

    def measured(start_s: int, end_s: int) -> Measured | None:
        if not (span := _between(same, start_s, end_s)):
            return None
        usual_kw, spread_kw = baseline_kw(span, share)
        power_kw = fmean(each.total_kw * each.bias for each in span)
        shed_kw, bias_sigma = usual_kw - power_kw, fmean(each.bias_sigma or 0 for each in span)
        reach_kw = _DEVIATIONS_90 * hypot(spread_kw, bias_sigma * shed_kw)
        interval = shed_kw - reach_kw, shed_kw + reach_kw
        return Measured(
            start_s,
            end_s,
            power_kw,
            usual_kw,
            shed_kw,
            *interval,
            tuple(each.time_s for each in span),
        )

    # A quarter that the event begins or ends in is cut there, so the rows add up to the whole.
    quarters_s = range(first_s // QUARTER_S * QUARTER_S, last_s, QUARTER_S)[1:]
    edges_s = sorted({first_s, *quarters_s, event.start_s, event.end_s, last_s})
    return EventReport(
        measured(event.start_s, event.end_s),
        measured(first_s, event.start_s),
        measured(event.end_s, last_s),
        [found for span_s in pairwise(edges_s) if (found := measured(*span_s))],
        share.value * during[-1].homes,
        share.matched,
    )


def _between(samples: Sequence[Sample], start_s: int, end_s: int) -> list[Sample]:
    return [each for each in samples if start_s <= each.time_s + PERIOD_S / 2 < end_s]
