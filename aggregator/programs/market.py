"""Keep the fleet under a cap with an auction every five minutes (Li et al.).

The last rounds of a period tally the demand curve for the next, and the price moves towards the one
that clears it. Every round tallies the power, which corrects the price and sizes the margin.
"""

from collections import Counter
from math import inf, isnan, nan
from typing import Literal, get_args

import numpy as np
from pydantic import Field
from scipy.optimize import isotonic_regression

from aggregator.models.series import Floats
from aggregator.models.tally import Tally
from aggregator.planning.auction import clear
from aggregator.planning.day_ahead import Planning
from aggregator.planning.outlook import Now
from aggregator.planning.peak_limited import QUARTER_S
from aggregator.programs.ability import Ability
from aggregator.programs.base import Ask, Display, Program, Request
from aggregator.programs.sent_price import SentPrice
from aggregator.programs.settings import MOST_KW, Settings, SettingsOf, Setup
from shared.band import MOST_OFFSET
from shared.programs import DEMAND, PERIOD_S, POWER
from shared.response import WIDEST_SPAN

Bid = Literal["full", "step", "ramp"]
BIDS: tuple[Bid, ...] = get_args(Bid)
"""In the order of their numbers in a signal."""
GRID_PRICES = 6
"""How many prices the demand curve is tallied at. Each adds noise, and a coarse grid still meets
the cap because the price that is sent may lie between two of them."""
_BIDDING_S = 90
"""The curves of these last seconds are averaged, which divides their noise by three."""
_POWER_SHARE = 0.4
"""Of the ε of a round of bids. The price is corrected by the power in those rounds too."""
_NOISE_LEFT = 0.15
"""The share of such a round's noise that shows in a period's true power."""
_SAVING_UP_S, _NEAR_CAP = 10 * 3600, 0.7
"""Congestion is expected if the baseline reaches this share of the cap in this time. The share is
low because a day can be much hotter than its forecast."""
_PAST_PEAK = 0.85
"""It is no longer expected once the baseline has fallen to this share of the day's peak."""
_TAKE_OVER_OFFSET, _SETTLING_S = 0.2, 1200
"""The market's band is narrower than other programs' and so starts compressors sooner. It is put
this much higher at first, and the errors of its first periods do not count towards the margin."""
_CEILING_S = 3 * 3600
"""For this long after another program, the ordinary peak is a cap too."""


class MarketSettings(Settings):
    limit_key = "cap_kw"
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

    def fleet_cap_kw(self, other_kw: float | None = None) -> float:
        return self.cap_kw - (self.other_kw if other_kw is None else other_kw)

    def warnings(self, fleet: Ability) -> list[str]:
        return fleet.cannot_hold(self.fleet_cap_kw(fleet.other_kw), "the fleet's part of the cap")


class Market(Program):
    name = "market"
    purpose = "Holding the feeder under its cap"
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
        self._sent = SentPrice()
        self._bids: list[Tally] = []
        self._time_s = self._took_over_s = 0
        self._ceiling_kw = inf
        self._saving_up = False

    def decide(self, now: Now, tally: Tally | None, steer: bool) -> Request:
        estimate, self._time_s, self.target_kw = self.setup.estimate, now.time_s, nan
        asks = self.power_asks(estimate.begins_period)
        if tally and DEMAND in tally.sums:
            self._bids.append(tally)
        if not steer:
            self._period, self._bids, self.clearing, self.congested = -1, [], None, False
            self.price_per_mwh = self.reference_kw = nan
            return Request((), asks)

        power_kw, noise_kw = self._measure(tally)
        if self._period < 0:
            self._take_over(now)
        if now.time_s // PERIOD_S != self._period:
            self._begin_period(now)
        elif self.clearing is None and self._bids:
            self._clear()
        lead_s = PERIOD_S - now.time_s % PERIOD_S
        rated_kw = estimate.fleet_size * estimate.rated_kw
        if rated_kw and not isnan(power_kw):
            wanted_kw = self._cap_kw() - self.margin_kw
            power, wanted, noise = (kw / rated_kw for kw in (power_kw, wanted_kw, noise_kw))
            self._sent.correct(power, wanted, noise, now.round_s)
            settled = now.time_s - self._took_over_s > _SETTLING_S
            if settled and self.congested and not self.warning():
                self.target_kw = wanted_kw / estimate.fleet_size
        if self.clearing is None:
            # Steering has just begun, so the bids are for what is left of this period.
            lead_s = 0
        if not self._bids:
            self.grid = self._lay_grid(now.time_s + lead_s)
        if lead_s <= max(_BIDDING_S, now.round_s):
            share, largest_kw = _POWER_SHARE, self.setup.largest_kw
            asks = Ask(DEMAND, GRID_PRICES, largest_kw, 1 - share), Ask(POWER, 1, largest_kw, share)
        price, low, second = map(self._sent.on_the_wire, (self._signal_price(), *self.grid[:2]))
        grid, bid = (low, second - low), BIDS.index(self.settings.bid)
        return Request((self._period % 65_536, price, price, 1.0, *grid, bid, lead_s), asks)

    def memory(self) -> list[float]:
        sent = self._sent
        return [] if isnan(sent.mean) else [sent.mean, sent.variance, sent.wire_mean]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        sent = self._sent
        sent.mean, sent.variance, sent.wire_mean = memory if memory[2:] else [*memory, memory[0]]

    def obstacle(self) -> None:
        """It holds the cap by bids and tallies, whatever the model says."""

    def warning(self) -> str | None:
        if not (self.clearing and self.clearing.outcome == "must-run over cap"):
            return None
        return (
            f"No price holds the cap: {self.curve_kw[-1]:,.0f} kW must run for the homes' comfort "
            f"and compressors, and the cap leaves {self._cap_kw():,.0f} kW, "
            f"less a margin of {self.margin_kw:,.0f} kW."
        )

    def display(self) -> Display | None:
        if not len(self.curve_kw):
            return None
        labels = [f"{price:.2f}" for price in self._curve_prices] + ["must-run"]
        demand_kw = np.cumsum(self.curve_kw[::-1])[::-1]
        return Display("Demand curve", "Price per MWh", labels, {"Demand": demand_kw.tolist()})

    def _signal_price(self) -> float:
        return self._sent.price

    def _cap_kw(self) -> float:
        """What the feeder's other load leaves for the fleet."""
        feeder, given_kw = self.setup.estimate.feeder, self.settings.fleet_cap_kw()
        ceiling_kw = min(self._ceiling_kw, self.setup.feeder_cap_kw)
        if isnan(feeder.other_kw):
            return min(given_kw, ceiling_kw)
        metered_kw = min(self.settings.fleet_cap_kw(feeder.other_kw), ceiling_kw)
        return metered_kw if feeder.is_live(self._time_s) else min(given_kw, metered_kw)

    def _measure(self, tally: Tally | None) -> tuple[float, float]:
        """The fleet's power in the last round and its noise, by the meter if there is one."""
        estimate = self.setup.estimate
        if estimate.feeder.is_live(self._time_s):
            return estimate.feeder.reading.power_kw - estimate.feeder.other_kw, 0.0
        if tally and POWER in tally.sums:
            return estimate.power_kw * estimate.fleet_size, estimate.noise_kw * estimate.fleet_size
        return nan, 0.0

    def _take_over(self, now: Now) -> None:
        """From the price that keeps the mean room where another program has left it.

        Rooms that were held back may not pay that back above the ordinary peak.
        """
        estimate, self._took_over_s, self._ceiling_kw = self.setup.estimate, now.time_s, inf
        offset = estimate.model.holding_offset(*now.weather)
        if estimate.homes and estimate.was_steering(now.time_s):
            ahead = Planning(estimate, self.setup.outlook, now)
            self._ceiling_kw = ahead.peak_kw * estimate.fleet_size
            offset = min(offset + _TAKE_OVER_OFFSET, MOST_OFFSET)
        self._sent.start(self._base_price(now.time_s), offset)

    def _base_price(self, time_s: int) -> float:
        return float(self.setup.outlook.price_per_mwh.at(time_s))

    def _begin_period(self, now: Now) -> None:
        estimate = self.setup.estimate
        if now.time_s - self._took_over_s > _CEILING_S:
            self._ceiling_kw = inf
        if estimate.homes and (self._period < 0 or now.time_s % QUARTER_S < PERIOD_S):
            self._saving_up = self._congestion_is_coming(now)
        self._period = now.time_s // PERIOD_S
        self._sent.rest_at(self._lowest_price(now.time_s))
        if self._bids:
            self._clear()
        else:
            self._announce()
        self._sent.remember(self.price_per_mwh, self._signal_price())

    def _congestion_is_coming(self, now: Now) -> bool:
        estimate = self.setup.estimate
        ahead = Planning(estimate, self.setup.outlook, now, _SAVING_UP_S)
        coming_kw = float(ahead.baseline_kw.max())
        near = coming_kw * estimate.fleet_size > _NEAR_CAP * self._cap_kw()
        return near and coming_kw > _PAST_PEAK * ahead.peak_kw

    def _lowest_price(self, time_s: int) -> float:
        """A price above the mean spends stored cooling, which a coming congestion will need."""
        return self._sent.within_range(self._base_price(time_s), at_most_mean=self._saving_up)

    def _lay_grid(self, time_s: int) -> Floats:
        """The prices to tally: up to one that moves every home to its edge.

        A thermostat that remembers no prices takes the first for their mean. So that is never above
        the mean, and is the mean itself when the market takes over.
        """
        sent, taking_over = self._sent, self._time_s // PERIOD_S == self._took_over_s // PERIOD_S
        lowest = sent.mean if taking_over else min(self._lowest_price(time_s), sent.mean)
        return np.linspace(lowest, sent.mean + (WIDEST_SPAN - 1) * sent.deviation, GRID_PRICES)

    def _clear(self) -> None:
        bids, self._bids = self._bids, []
        estimate, last = self.setup.estimate, bids[-1]
        steps_kw = estimate.kw_per_reported * np.mean(
            [tally.total(DEMAND) for tally in bids], axis=0
        )
        # Noise makes some steps negative. Take the nearest curve that never rises with the price.
        demand_kw = np.maximum(isotonic_regression(np.cumsum(steps_kw[::-1])).x, 0)
        steps_kw = self.curve_kw = np.diff(demand_kw, prepend=0)[::-1]
        prices = self._curve_prices = self.grid[:-1]

        noise_kw = last.noise.get(POWER, 0.0) * last.homes / last.count * _NOISE_LEFT
        load_kw = max(min(self._cap_kw(), demand_kw[-1]), 1e-9)
        self.margin_kw = load_kw * estimate.errors.margin(self.name, noise_kw / load_kw)
        room_kw, slope = max(self._cap_kw() - self.margin_kw, 0), self.settings.supply_slope
        base = self._lowest_price(self._time_s)
        self.clearing = found = clear(prices, steps_kw[:-1], base, room_kw, slope, steps_kw[-1])
        self.outcomes[found.outcome] += 1
        if found.outcome in ("no bids", "uncongested"):
            self._sent.rest_at(found.price)
        if found.price > self._sent.resting_price or self._sent.is_raised:
            # Homes answer a price between two of the grid's, so bids that tie need draw no lots.
            self._sent.approach(found.price + (1 - found.tie_share) * (prices[1] - prices[0]))
        self._announce()
        # The price that is sent trails the clearing price, so the demand at that is what to expect.
        bid_kw = float(np.interp(self._signal_price(), self.grid, demand_kw[::-1]))
        self.reference_kw = max(room_kw if self.congested else min(bid_kw, room_kw), steps_kw[-1])

    def _announce(self) -> None:
        """The published price is the base price, unless the cap or the supply has raised it."""
        self.congested = self._sent.is_raised
        lowest = max(self._base_price(self._time_s), self._sent.resting_price)
        self.price_per_mwh = max(lowest, self._signal_price()) if self.congested else lowest
