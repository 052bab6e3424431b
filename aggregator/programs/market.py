"""Keep the fleet under a cap with an auction every five minutes (Li et al.).

The last rounds of a period tally the demand curve for the next. The others tally the power, from
which the aggregator learns how far the curve misleads, and so how much margin to keep.
"""

from collections import Counter
from math import isnan, nan, sqrt
from statistics import fmean
from typing import Literal, get_args

import numpy as np
from pydantic import Field
from scipy.optimize import isotonic_regression

from aggregator.models.series import Floats
from aggregator.models.tally import Tally
from aggregator.planning.auction import Clearing, clear
from aggregator.planning.outlook import Now
from aggregator.programs.base import Ask, Display, Program, Request
from aggregator.programs.margin import Margin
from aggregator.programs.settings import MOST_KW, Settings, SettingsOf, Setup
from shared.programs import DEMAND, PERIOD_S, POWER
from shared.response import WIDEST_SPAN, deviation, remember_price

Bid = Literal["full", "step", "ramp"]
BIDS: tuple[Bid, ...] = get_args(Bid)
"""In the order of their numbers in a signal."""
GRID_PRICES = 6
"""How many prices the demand curve is tallied at. Each adds noise, and a coarse grid still meets
the cap exactly because homes tied at the price are served in part."""
_BIDDING_S = 90
"""The curves of these last seconds are averaged, which divides their noise by three."""
_NEVER = 1e30
"""A price at which only must-run load is left."""


class MarketSettings(Settings):
    cap_kw: float = Field(
        ge=0,
        le=MOST_KW,
        title="Feeder's cap, kW",
        description="what the feeder may carry, as a mean over five minutes.",
    )
    other_kw: float = Field(
        default=0.0,
        ge=-MOST_KW,
        le=MOST_KW,
        title="Other load, kW",
        description="the feeder's load beside the fleet.",
    )
    bid: Bid = Field(default="full", title="Bid", description="the kind of bid.")
    supply_slope: float = Field(
        default=0.0,
        ge=0,
        le=1e6,
        title="Supply slope, per MWh and kW",
        description="the rise of the marginal cost per MWh for each kW bought.",
    )

    def fleet_cap_kw(self) -> float:
        return self.cap_kw - self.other_kw


class Market(Program):
    name = "market"
    settings = SettingsOf(MarketSettings)
    reference_label = "Cleared"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.outcomes = Counter[str]()
        self.grid: Floats = np.zeros(0)
        self.curve_kw: Floats = np.zeros(0)
        """The steps of the last demand curve, at the prices of its grid."""
        self._curve_prices = self.grid
        self._period = -1
        self._mean, self._variance = nan, 0.0
        self._prices_and_share = (nan, nan, 1.0)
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
        values = (
            self._period % 65_536,
            *self._prices_and_share,
            *grid,
            BIDS.index(self.settings.bid),
            lead_s,
        )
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
            f"and compressors, and the cap leaves {self.settings.fleet_cap_kw():,.0f} kW, "
            f"less a margin of {self.margin_kw:,.0f} kW."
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
            self._prices_and_share = base_price, base_price, 1.0
            self.price_per_mwh = base_price
        # Else the bids were lost during congestion, and the last price is the safer guess.
        self._mean, self._variance = remember_price(
            base_price if isnan(self._mean) else self._mean,
            self._variance,
            self._prices_and_share[0],
            PERIOD_S,
        )

    def _lay_grid(self, time_s: int) -> Floats:
        """The prices to tally: from the base price up to one that moves every home to its edge."""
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
        self.margin_kw = self._margin.size_kw(
            noise_kw, min(self.settings.fleet_cap_kw(), demand_kw[-1])
        )
        self.clearing = found = self._ration(self.settings.fleet_cap_kw() - self.margin_kw)
        self.outcomes[found.outcome] += 1
        self.congested = found.outcome in ("congested", "must-run over cap")
        self.price_per_mwh = self._prices_and_share[0]
        self._expected_kw = found.cleared_kw
        self.reference_kw = found.cleared_kw + self._margin.bias_kw

    def _ration(self, room_kw: float) -> Clearing:
        """Set the signal's prices and served share so that the curve's demand fits in `room_kw`."""
        prices, steps_kw = self._curve_prices, self.curve_kw
        slope = self.settings.supply_slope
        found = clear(prices, steps_kw[:-1], prices[0], max(room_kw, 0), slope, steps_kw[-1])
        if found.outcome == "must-run over cap":
            self._prices_and_share = max(found.price, 2 * prices[-1] - prices[-2]), _NEVER, 0.0
        else:
            dearer = prices[prices > found.price]
            self._prices_and_share = (
                found.price,
                dearer[0] if len(dearer) else _NEVER,
                found.tie_share,
            )
        return found
