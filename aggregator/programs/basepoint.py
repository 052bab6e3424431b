"""The power about which a fleet regulates: declared before each quarter of an hour, then held."""

from math import exp, isnan, nan

import numpy as np
from pydantic import Field

from aggregator.models.tally import Tally
from aggregator.models.thermal import holding_kw
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Program
from aggregator.programs.settings import MOST_KW, Settings, SettingsOf, Setup
from shared.programs import PERIOD_S, POWER, STORED

QUARTER_S = 900
STALE_S = 20
"""The grid sends its signal every few seconds. One this old is no longer followed."""
STORED_ASK = Ask(STORED, 1, 1.0, 0.15)
_LOAD_MEMORY_S = 3 * 3600
_STORED_MEMORY_S = 600
_RECENTRE_H = 1.5
"""The time in which the basepoint would bring stored cooling back to the middle."""


class RegulationSettings(Settings):
    capacity_kw: float = Field(
        gt=0,
        le=MOST_KW,
        title="Capacity, kW",
        description="the offer: how far a signal of 1 moves the load.",
    )


class Basepoint:
    """The sample's load under the forecast, times the recent ratio of tallied to modelled energy.

    Steering moves energy within an hour or so but hardly changes the total over three, so the ratio
    measures the model's error and not the effect of the signal.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        sample = setup.sample
        capacity = sample.capacitance_kwh_per_c + sample.mass_kwh_per_c
        self._storage_kwh = float(np.mean(2 * sample.tolerance_c * capacity / sample.cop))
        self._declared_kw = self._load_kw = nan
        self._quarter = self._period = -1
        self._round_s = 0
        self._drawn_kws = self._expected_kws = 0.0
        self._stored = 0.5
        self._homes = 0

    def advance(self, now: Now) -> bool:
        """Call at each round. True once in five minutes, when the round is to ask `STORED_ASK`."""
        self._round_s = now.round_s
        if now.time_s // PERIOD_S == self._period:
            return False
        self._period = now.time_s // PERIOD_S
        self._load_kw = holding_kw(self._setup.sample, now.outdoor_c, now.solar_w_m2)
        return True

    def take(self, tally: Tally) -> None:
        kept = exp(-self._round_s / _LOAD_MEMORY_S)
        drawn_kw = float(tally.sums[POWER][0]) / tally.count
        self._drawn_kws = kept * self._drawn_kws + drawn_kw * self._round_s
        self._expected_kws = kept * self._expected_kws + self._load_kw * self._round_s
        self._homes = tally.homes
        if STORED in tally.sums:
            # The noisier the tally, as it is in a small cohort, the less weight it gets.
            weight = (
                PERIOD_S / _STORED_MEMORY_S / (1 + (tally.noise[STORED] / tally.count / 0.05) ** 2)
            )
            self._stored += weight * (float(tally.mean(STORED)[0]) - self._stored)

    def memory(self) -> list[float]:
        learned = [self._drawn_kws, self._expected_kws, self._stored]
        return [self._quarter, self._declared_kw, *learned] if self._homes else []

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        """The grid has been told this quarter's basepoint, so a restart must not move it."""
        quarter, self._declared_kw, drawn_kws, expected_kws, stored = memory
        self._quarter, kept = int(quarter), exp(-seconds_ago / _LOAD_MEMORY_S)
        self._drawn_kws, self._expected_kws = kept * drawn_kws, kept * expected_kws
        self._stored = 0.5 + (stored - 0.5) * exp(-seconds_ago / _STORED_MEMORY_S)

    def declared_kw(self, now: Now) -> float:
        """For the quarter that holds `now`. It uses only what was known when that began."""
        if now.time_s // QUARTER_S != self._quarter and self._homes:
            self._quarter = now.time_s // QUARTER_S
            ahead = self._setup.outlook.horizon(now, QUARTER_S // 2)
            middle = min(1, len(ahead.time_s) - 1)
            load_kw = holding_kw(
                self._setup.sample, ahead.outdoor_c[middle], ahead.solar_w_m2[middle]
            )
            # Half an hour at 0.1 kW is added to both energies, so that the ratio tends to 1 when
            # the weather calls for no cooling.
            scale = max(self._drawn_kws + 180, 0) / (self._expected_kws + 180)
            recentre_kw = (0.5 - self._stored) * self._storage_kwh / _RECENTRE_H
            self._declared_kw = self._homes * max(0.0, scale * (load_kw + recentre_kw))
        return self._declared_kw

    def reference_kw(self, now: Now) -> float:
        """A stale signal leaves the fleet at its basepoint."""
        signal = self._setup.regulation(now.time_s)
        capacity_kw = Regulating.settings.of(self._setup.settings).capacity_kw
        return self.declared_kw(now) - (0 if isnan(signal) else capacity_kw * signal)


class Regulating(Program):
    """A program that follows the grid's signal about a basepoint."""

    round_s = 4
    settings = SettingsOf(RegulationSettings)
    regulates = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._basepoint = Basepoint(setup)

    def memory(self) -> list[float]:
        return self._basepoint.memory()

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        self._basepoint.recall(memory, seconds_ago)
