"""Keep the fleet under a cap with an auction every five minutes (Li et al.).

The last rounds of a period tally the demand curve for the next. The others tally the power, from
which the aggregator learns how far the curve misleads, and so how much margin to keep.
"""

from collections import Counter
from math import isnan, nan, sqrt
from statistics import fmean

import numpy as np
from scipy.optimize import isotonic_regression

from aggregator.planning.auction import Clearing, clear
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Display, Program, Request, Setup, Tally
from aggregator.programs.margin import Margin
from aggregator.series import Floats
from shared.programs import DEMAND, POWER
from shared.response import WIDEST_SPAN, deviation, remember_price

PERIOD_S = 300
BIDS = ("full", "step", "ramp")
"""In the order of their numbers in a signal."""
GRID_PRICES = 6
"""Each adds noise to the curve. Ties are shared, so a coarse grid still meets the cap exactly."""
_BIDDING_S = 90
"""The curves of these last seconds are averaged, which divides their noise by three."""
_NEVER = 1e30
"""A price at which only must-run load is left."""


class Market(Program):
    name = "market"
    needs = ("cap_kw",)
    takes = ("bid", "supply_slope", "other_kw")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.outcomes = Counter[str]()
        self.clearing: Clearing | None = None
        self.margin_kw = 0.0
        self.grid: Floats = np.zeros(0)
        self.curve_kw: Floats = np.zeros(0)
        """The steps of the last demand curve, at the prices of its grid."""
        self._curve_prices = self.grid
        self._period = -1
        self._mean, self._variance = nan, 0.0
        self._terms = (nan, nan, 1.0)
        self._bids: list[Tally] = []
        self._powers_kw: list[float] = []
        self._margin = Margin()
        self._expected_kw = nan

    def request(self, now: Now, steer: bool) -> Request:
        power = Ask(POWER, 1, self.setup.largest_kw, 1.0)
        if not steer:
            self._period, self._bids, self.clearing, self.congested = -1, [], None, False
            self.price_per_mwh = self.reference_kw = self._expected_kw = nan
            return Request((), (power,))

        if now.time_s // PERIOD_S != self._period:
            self._begin_period(now)
        elif self.clearing is None and self._bids:
            self._clear()
        lead_s = PERIOD_S - now.time_s % PERIOD_S
        if self.clearing is None:
            # Steering has just begun, so the bids are for what is left of this period.
            lead_s = 0
        bidding = lead_s <= max(_BIDDING_S, now.round_s)
        if not self._bids:
            self.grid = self._lay_grid(now.time_s + lead_s)
        grid = self.grid[0], self.grid[1] - self.grid[0]
        values = (self._period % 65_536, *self._terms, *grid, BIDS.index(self.setup.bid), lead_s)
        return Request(values, (Ask(DEMAND, GRID_PRICES, power.bound, 1.0) if bidding else power,))

    def take(self, tally: Tally) -> None:
        if DEMAND in tally.sums:
            self._bids.append(tally)
        else:
            self._powers_kw.append(float(tally.total(POWER)[0]))

    def memory(self) -> list[float]:
        return [] if isnan(self._mean) else [self._mean, self._variance]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        self._mean, self._variance = memory

    def warning(self) -> str | None:
        if not (self.clearing and self.clearing.outcome == "must-run over cap"):
            return None
        return (
            f"No price holds the cap: {self.curve_kw[-1]:,.0f} kW must run for the homes' comfort "
            f"and compressors, and the cap leaves {self._cap_kw():,.0f} kW, less a margin of "
            f"{self.margin_kw:,.0f} kW."
        )

    def display(self) -> Display | None:
        if not len(self.curve_kw):
            return None
        labels = [f"{price:.2f}" for price in self._curve_prices] + ["must-run"]
        demand_kw = np.cumsum(self.curve_kw[::-1])[::-1]
        return Display("Demand curve", "Price per MWh", labels, {"Demand": demand_kw.tolist()})

    def _begin_period(self, now: Now) -> None:
        if self._powers_kw and not isnan(self._expected_kw):
            self._margin.record(fmean(self._powers_kw) - self._expected_kw)
        self._period, self._powers_kw, self._expected_kw = now.time_s // PERIOD_S, [], nan
        base_price = float(self.setup.outlook.price_per_mwh.at(now.time_s))
        if self._bids:
            self._clear()
        elif not self.congested:
            self._terms = base_price, base_price, 1.0
            self.price_per_mwh = base_price
        # Else the bids were lost during congestion, and the last price is the safer guess.
        self._mean, self._variance = remember_price(
            base_price if isnan(self._mean) else self._mean,
            self._variance,
            self._terms[0],
            PERIOD_S,
        )

    def _lay_grid(self, time_s: int) -> Floats:
        """From the base price to where every thermostat has given all that it can."""
        base_price = float(self.setup.outlook.price_per_mwh.at(time_s))
        spread = deviation(self._mean, self._variance)
        top = max(self._mean + (WIDEST_SPAN - 1) * spread, base_price + spread)
        return np.linspace(base_price, top, GRID_PRICES)

    def _clear(self) -> None:
        bids, self._bids = self._bids, []
        steps_kw = np.mean([tally.total(DEMAND) for tally in bids], axis=0)
        # Noise makes some steps negative. Take the nearest curve that never rises with the price.
        demand_kw = np.maximum(isotonic_regression(np.cumsum(steps_kw[::-1])).x, 0)
        self.curve_kw = np.diff(demand_kw, prepend=0)[::-1]

        self._curve_prices = self.grid[:-1]

        last = bids[-1]
        noise_kw = last.noise[DEMAND] * last.homes / last.count * sqrt(len(steps_kw) / len(bids))
        self.margin_kw = self._margin.size_kw(noise_kw, min(self._cap_kw(), demand_kw[-1]))
        self.clearing = found = self._ration(self._cap_kw() - self.margin_kw)
        self.outcomes[found.outcome] += 1
        self.congested = found.outcome in ("congested", "must-run over cap")
        self.price_per_mwh = self._terms[0]
        self._expected_kw = found.cleared_kw
        self.reference_kw = found.cleared_kw + self._margin.bias_kw

    def _ration(self, room_kw: float) -> Clearing:
        """Set the signal's prices and probability so that the curve's demand fits in `room_kw`."""
        prices, steps_kw = self._curve_prices, self.curve_kw
        slope = self.setup.supply_slope
        found = clear(prices, steps_kw[:-1], prices[0], max(room_kw, 0), slope, steps_kw[-1])
        if found.outcome == "must-run over cap":
            self._terms = max(found.price, 2 * prices[-1] - prices[-2]), _NEVER, 0.0
        else:
            dearer = prices[prices > found.price]
            self._terms = found.price, dearer[0] if len(dearer) else _NEVER, found.tie_share
        return found

    def _cap_kw(self) -> float:
        return self.setup.cap_kw - self.setup.other_kw
