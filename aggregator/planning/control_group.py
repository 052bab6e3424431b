"""The baseline as a random control group shows it, from sums in which nobody can be told apart.

The group draws some share of the fleet's load. That share is measured while all are still treated
alike, which cancels the luck of the draw and allows for thermostats that cannot draw.
"""

from collections.abc import Sequence
from math import inf, isnan, nan, sqrt
from statistics import fmean
from typing import NamedTuple

from aggregator.models.tally import Tally
from shared.events import LOT_KEPT_S
from shared.programs import CONTROL_HOMES, CONTROL_POWER, PERIOD_S, POWER

_ALIKE_S, _KEPT_S = 6 * 3600, 2 * 86_400
_HOME_SPREAD = 0.5
"""One home's load against the mean home's, as a relative standard deviation."""
_SHAPE_SPREAD = 0.06
"""The same for how its load in an event compares with its load in the hours before."""
_CYCLE_H, _MOST_CYCLE_SPREAD = 0.12, 0.8
"""The same for the chance of where a span cuts its cycles: this time over the span's length."""
_LASTING_WANDER = 0.45
"""The part of the hours' variance that does not average out over an event."""
_CARRIED_SPREAD = 1.0
"""In the lab the group carries about twice what the model says of earlier pre-cooling."""
_SETTLING_S = 1800
"""The group takes this long to go back to ordinary control."""
_MODEL_SPREAD, _MODEL_DRIFT = 0.05, 0.015
"""How far the model's baseline may be off, and how much further in each period."""
_PERIOD_SPREAD = 0.35
"""One home's in a period, if its cycles were taken for independent noise."""


class Sample(NamedTuple):
    """One period's means. Powers are those of all the homes that are there, by nameplate."""

    time_s: int
    drawn_s: int
    """When the lots came into force."""
    percent: int
    apart_until_s: int
    """0 while all are treated alike. Otherwise the time at which the lots will change."""
    homes: int
    bias: float
    """True power over nameplate power."""
    total_kw: float
    carried_kw: float
    """By the model, how much more they would draw if the group had never been steered."""
    control_kw: float
    control_variance: float
    control_homes: float
    homes_variance: float


class Share(NamedTuple):
    """Of the fleet's load, in the control group."""

    value: float = nan
    variance: float = inf
    """Relative."""
    matched: bool = False
    """Whether it is from the hours before, and not from the number of homes."""


def load_share(samples: Sequence[Sample], of: Sample) -> Share:
    """For the draw that a sample is of."""
    draw = [each for each in samples if (each.drawn_s, each.percent) == (of.drawn_s, of.percent)]
    counted = [each for each in draw if not isnan(each.control_homes)]
    homes = fmean(each.control_homes for each in counted) if counted else 0
    if homes < 1:
        return Share()
    counting = fmean(each.homes_variance for each in counted) / len(counted) / homes**2
    share = homes / fmean(each.homes for each in counted)
    # Thermostats that cannot draw make the group too small, and their homes may be of another kind.
    undrawn = max(1 - 100 * share / of.percent - 2 / sqrt(homes), 0)
    by_count = Share(share, counting + _HOME_SPREAD**2 * ((1 - share) / homes + undrawn**2))

    alike = [each for each in draw if not each.apart_until_s]
    alike = [each for each in alike if each.time_s > alike[-1].time_s - _ALIKE_S]
    control_kw, total_kw = sum(e.control_kw for e in alike), sum(e.total_kw for e in alike)
    if not 0 < control_kw < total_kw:
        return by_count
    variance = sum(each.control_variance for each in alike) / (share * total_kw) ** 2
    variance += max(_SHAPE_SPREAD**2 / homes, _wander(alike, homes))
    variance += _cycle_spread(alike) ** 2 / homes
    return (
        Share(control_kw / total_kw, variance, True) if variance < by_count.variance else by_count
    )


def baseline_kw(span: Sequence[Sample], share: Share) -> tuple[float, float]:
    """Its mean over these samples, and the standard deviation of that."""
    mean_kw = fmean(each.control_kw * each.bias for each in span) / share.value
    noise = fmean(each.control_variance * each.bias**2 for each in span) / len(span)
    cycles = _cycle_spread(span) ** 2 / (share.value * span[0].homes)
    carried_kw = fmean(each.carried_kw * each.bias for each in span)
    variance = noise / share.value**2 + mean_kw**2 * (share.variance + cycles)
    return mean_kw + carried_kw, sqrt(variance + (_CARRIED_SPREAD * carried_kw) ** 2)


def _wander(alike: Sequence[Sample], homes: float) -> float:
    """A relative variance. Homes with schedules make the share move from hour to hour."""
    hours = [alike[at : at + 12] for at in range(len(alike) % 12, len(alike), 12)]
    sums_kw = [(sum(e.control_kw for e in hour), sum(e.total_kw for e in hour)) for hour in hours]
    control_kw, total_kw = (sum(each[side] for each in sums_kw) for side in (0, 1))
    if len(hours) < 3 or min(control_kw, total_kw) <= 0:
        return 0.0
    misses = sum((part_kw - whole_kw * control_kw / total_kw) ** 2 for part_kw, whole_kw in sums_kw)
    cycles = _cycle_spread(hours[0]) ** 2 / homes
    return _LASTING_WANDER * (misses * len(hours) / control_kw**2 - cycles)


def _cycle_spread(span: Sequence[Sample]) -> float:
    return min(_CYCLE_H * 3600 / PERIOD_S / len(span), _MOST_CYCLE_SPREAD)


class ControlGroup:
    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self.share = Share()
        self.correction, self._variance = 1.0, _MODEL_SPREAD**2
        """What the model's baseline has to be multiplied by."""
        self._rounds: list[Tally] = []
        self._percent = self._drawn_s = self._until_s = self._period_s = self._apart_s = 0
        self._apart = False

    def recall(self, samples: Sequence[Sample]) -> None:
        """After a restart."""
        self.samples = list(samples)
        if samples:
            self._drawn_s, self._until_s = samples[-1].drawn_s, samples[-1].apart_until_s

    def share_or(self, asked: float) -> float:
        """Released thermostats make the true share smaller than that which is asked for."""
        return self.share.value if self.share.variance < 0.1 and asked else asked

    def begin_round(self, time_s: int, percent: int, ends_in_s: float | None) -> None:
        """`ends_in_s` is that of the event in this round's signal, if it has one."""
        apart = ends_in_s is not None
        if self._until_s and time_s > self._until_s:
            self._drawn_s, self._until_s, self.share = self._until_s, 0, Share()
        if ends_in_s is not None:
            self._until_s = int(time_s + max(ends_in_s, 0) + LOT_KEPT_S)
        if (percent, apart) != (self._percent, self._apart):
            self._rounds, self._apart_s = [], time_s
            self.correction, self._variance = 1.0, _MODEL_SPREAD**2
        self._percent, self._apart, self._period_s = percent, apart, time_s // PERIOD_S * PERIOD_S

    def take(self, tally: Tally) -> None:
        # Between an event and the next draw, the groups are neither apart nor alike.
        if CONTROL_POWER + self._percent in tally.sums and (self._apart or not self._until_s):
            self._rounds.append(tally)

    def end_period(self, alone_kw: float, modelled_kw: float, bias: float) -> None:
        """The model's powers for the mean home: never steered, and in the control group."""
        rounds, self._rounds = self._rounds, []
        if not rounds:
            return
        power, count = CONTROL_POWER + self._percent, CONTROL_HOMES + self._percent
        sample = Sample(
            self._period_s,
            self._drawn_s,
            self._percent,
            self._until_s,
            rounds[-1].homes,
            bias,
            _mean(rounds, POWER)[0],
            (alone_kw - modelled_kw) * rounds[-1].homes,
            *_mean(rounds, power),
            *_mean(rounds, count),
        )
        self.samples = [e for e in self.samples if 0 < sample.time_s - e.time_s < _KEPT_S] + [
            sample
        ]
        self.share = load_share(self.samples, sample)
        expected_kw = self.share.value * modelled_kw * sample.homes
        if self._apart and sample.time_s - self._apart_s > _SETTLING_S and expected_kw > 0:
            noise = sample.control_variance / expected_kw**2
            noise += _PERIOD_SPREAD**2 / (self.share.value * sample.homes) + self.share.variance
            self._variance += _MODEL_DRIFT**2
            gain = self._variance / (self._variance + noise)
            self.correction += gain * (sample.control_kw / expected_kw - self.correction)
            self._variance *= 1 - gain


def _mean(rounds: Sequence[Tally], kind: int) -> tuple[float, float]:
    """Of a field's totals, and the variance of its noise."""
    asked = [each for each in rounds if kind in each.sums]
    if not asked:
        return nan, nan
    variance = fmean((each.noise[kind] * each.homes / each.count) ** 2 for each in asked)
    return fmean(each.total(kind).item(0) for each in asked), variance / len(asked)
