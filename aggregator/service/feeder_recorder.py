"""One feeder's periods, samples and estimate, on their way to the store.

With hundreds of feeders, a row for each in every round would fill the log of changes. So a period
is written once it is over, and estimates are not logged: after a restore they are the backup's.
"""

import json
from math import inf, isnan, nan, sqrt

from aggregator.models.means import Mean
from aggregator.planning.control_group import Sample
from aggregator.planning.feeder import FRESH_S
from aggregator.service.recorder import Recorder
from aggregator.service.steered_feeder import SteeredFeeder
from shared.programs import PERIOD_S

_NOISE_DEVIATIONS = 2
_MEANS = "power_kw", "reference_kw", "baseline_kw", "cap_kw", "nameplate_bias"
_MERGED = ", ".join(
    f"{name} = coalesce(({name} * tallied_s + excluded.{name} * excluded.tallied_s)"
    f" / (tallied_s + excluded.tallied_s), excluded.{name}, {name})"
    for name in (*_MEANS, "spread_kw")
)
_ADD_PERIOD = (
    f"INSERT INTO feeder_periods (start_s, feeder, homes, tallied_s, {', '.join(_MEANS)},"
    " spread_kw) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
    f" {_MERGED}, tallied_s = min(tallied_s + excluded.tallied_s, {PERIOD_S})"
)
"""A period has two parts if the service is restarted in it."""


class FeederRecorder:
    def __init__(self, feeder: SteeredFeeder, recorder: Recorder) -> None:
        self.periods_over_cap = 0
        """How many of the last, in a row, by its meter or beyond its tallies' noise."""
        self._feeder, self._recorder = feeder, recorder
        self._period_s = self._sampled_s = self._tallied_s = self._until_s = 0
        self._means: list[Mean] = []
        self._metered_excess_kw = Mean()

    def begin_round(self, time_s: int) -> None:
        if time_s // PERIOD_S * PERIOD_S != self._period_s:
            self.end_period()
            self._period_s = self._until_s = time_s // PERIOD_S * PERIOD_S

    def end_round(self) -> None:
        """A tally stands until the feeder's next round."""
        feeder, (power_kw, reference_kw, _, baseline_kw) = self._feeder, self._feeder.measures
        cap_kw, bias = feeder.cap_kw, feeder.estimate.feeder.nameplate_bias
        power, *others = self._means or [Mean()] * len(_MEANS)
        values = reference_kw, baseline_kw, nan if cap_kw == inf else cap_kw, bias
        self._means = [power.plus(power_kw, feeder.noise_kw**2), *map(Mean.plus, others, values)]
        if cap := feeder.steering.cap:
            meter = feeder.estimate.feeder.reading
            live = abs(feeder.now.time_s - meter.time_s) <= FRESH_S
            excess_kw = meter.power_kw - cap.cap_kw if live else nan
            self._metered_excess_kw = self._metered_excess_kw.plus(excess_kw)
        if not isnan(power_kw):
            time_s = feeder.now.time_s
            until_s = min(time_s + feeder.now.round_s, self._period_s + PERIOD_S)
            self._tallied_s += max(until_s - max(time_s, self._until_s), 0)
            self._until_s = max(until_s, self._until_s)

    def end_period(self) -> None:
        if not self._means:
            return
        power, _, _, cap, _ = means = self._means
        spread_kw = sqrt(power.variance) if power.size else nan
        whose = self._period_s, self._feeder.name, self._feeder.rounds.present, self._tallied_s
        self._recorder.add(_ADD_PERIOD, *whose, *(each.value for each in means), spread_kw)
        over = power.value - _NOISE_DEVIATIONS * spread_kw > cap.value
        over = self._metered_excess_kw.value > 0 if self._metered_excess_kw.size else over
        self.periods_over_cap = (self.periods_over_cap + 1) * over
        self._means, self._tallied_s, self._metered_excess_kw = [], 0, Mean()

    def control_group(self, sample: Sample) -> None:
        if sample.time_s != self._sampled_s:
            row = sample.time_s, self._feeder.name, json.dumps(sample[1:])
            self._recorder.add("INSERT OR REPLACE INTO feeder_samples VALUES (?, ?, ?)", *row)
        self._sampled_s = sample.time_s

    def remember(self, key: str, value: object) -> None:
        self._recorder.remember_unlogged(key, value)
