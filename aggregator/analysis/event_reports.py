"""What an event delivered, by its control group."""

from collections.abc import Sequence
from itertools import pairwise
from math import hypot
from statistics import fmean
from typing import NamedTuple

from aggregator.models.events import PREPARE_S, RECOVER_S, Event
from aggregator.planning.control_group import Sample, Share, baseline_kw, load_share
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


def measure_event(event: Event, samples: Sequence[Sample], *more: Sequence[Sample]) -> EventReport:
    """`samples` are those from a day before it until its recovery has ended.

    `more` has those of further feeders. Each is measured by its own control group.
    """
    first_s, last_s = event.start_s - PREPARE_S, event.end_s + RECOVER_S
    groups = [group for each in (samples, *more) if (group := _group_in(event, each))]
    if not groups:
        return EventReport(None, None, None, [], 0, False)

    def measured(start_s: int, end_s: int) -> Measured | None:
        spans = [(_between(each.samples, start_s, end_s), each.share) for each in groups]
        parts = [_part(span, share) for span, share in spans if span]
        if not parts:
            return None
        powers_kw, usuals_kw, spreads_kw, biases_kw = zip(*parts, strict=True)
        shed_kw = sum(usuals_kw) - sum(powers_kw)
        # The groups are drawn apart, but the nameplates' error may be the same on every feeder.
        reach_kw = _DEVIATIONS_90 * hypot(*spreads_kw, sum(biases_kw))
        interval = shed_kw - reach_kw, shed_kw + reach_kw
        periods_s = tuple(sorted({each.time_s for span, _ in spans for each in span}))
        return Measured(
            start_s, end_s, sum(powers_kw), sum(usuals_kw), shed_kw, *interval, periods_s
        )

    # A quarter that the event begins or ends in is cut there, so the rows add up to the whole.
    quarters_s = range(first_s // QUARTER_S * QUARTER_S, last_s, QUARTER_S)[1:]
    edges_s = sorted({first_s, *quarters_s, event.start_s, event.end_s, last_s})
    return EventReport(
        measured(event.start_s, event.end_s),
        measured(first_s, event.start_s),
        measured(event.end_s, last_s),
        [found for span_s in pairwise(edges_s) if (found := measured(*span_s))],
        sum(each.homes for each in groups),
        2 * sum(each.share.matched for each in groups) > len(groups),
    )


class _Group(NamedTuple):
    """One feeder's control group, and the samples of its draw."""

    samples: list[Sample]
    share: Share
    homes: float


def _group_in(event: Event, samples: Sequence[Sample]) -> _Group | None:
    apart = [each for each in samples if each.apart_until_s]
    during = _between(apart, event.start_s, event.end_s)
    if not during or not (share := load_share(samples, last := during[-1])).value > 0:
        return None
    same = [each for each in apart if (each.drawn_s, each.percent) == (last.drawn_s, last.percent)]
    return _Group(same, share, share.value * last.homes)


def _part(span: Sequence[Sample], share: Share) -> tuple[float, float, float, float]:
    """A feeder's power and baseline, and its shed's errors from the group and the nameplates."""
    usual_kw, spread_kw = baseline_kw(span, share)
    power_kw = fmean(each.total_kw * each.bias for each in span)
    bias_sigma = fmean(each.bias_sigma or 0 for each in span)
    return power_kw, usual_kw, spread_kw, bias_sigma * (usual_kw - power_kw)


def _between(samples: Sequence[Sample], start_s: int, end_s: int) -> list[Sample]:
    return [each for each in samples if start_s <= each.time_s + PERIOD_S / 2 < end_s]
