"""The report's charts."""

from math import ceil
from typing import Any

import numpy as np
from matplotlib.ticker import StrMethodFormatter

from aggregator.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    chart,
    clock_axis,
    days,
    legend_above,
    svg,
)
from hil.experiment import ROW_S, Outcome
from hil.figures import costs, means
from hil.plant.heat_pumps import HeatPumps
from shared.programs import PERIOD_S

_MOST_POINTS = 1500
_MOST_FEEDERS = 4
_ALWAYS = 0.98
"""A run that is steered for this share of its time does not have those times marked."""


def mean_seconds(outcome: Outcome, rows: slice) -> int:
    """Five minutes, or as many hours as keep a long run legible. Regulation is quicker."""
    seconds: int = (rows.stop - rows.start) * ROW_S
    if np.isfinite(outcome.basepoint_kw).any() and seconds <= 60 * _MOST_POINTS:
        return ROW_S * ceil(seconds / ROW_S / _MOST_POINTS)
    return (
        PERIOD_S
        if seconds <= PERIOD_S * _MOST_POINTS
        else 3600 * ceil(seconds / 3600 / _MOST_POINTS)
    )


def power_chart(outcome: Outcome, rows: slice) -> str:
    conditions, seconds = outcome.experiment.conditions, mean_seconds(outcome, rows)
    time_s = outcome.time_s[rows]
    middle = days(means(time_s, seconds))
    with chart(7.4) as figure:
        price, power, room, saved = figure.subplots(4, sharex=True, height_ratios=[1, 2.8, 1.1, 1])
        price.set_title(f"Price, {conditions.currency} per MWh".replace("  ", " "))
        prices = outcome.price_per_mwh[rows]
        changes = np.r_[0, np.flatnonzero(np.diff(prices)) + 1]
        edges = days(np.r_[time_s[changes], time_s[-1] + ROW_S])
        price.stairs(prices[changes], edges, color=INK, baseline=None, linewidth=1.4)
        price.stairs(prices[changes], edges, color=INK, alpha=0.07, fill=True)

        power.set_title("Power, kW")
        labels = {terms.kind.reference_label for terms in outcome.experiment.all_terms}
        baseline_kw = means(outcome.baseline_kw[rows], seconds)
        power.fill_between(middle, baseline_kw, color=GREY, alpha=0.35, lw=0, label="Baseline")
        power.plot(middle, means(outcome.power_kw[rows], seconds), color=BLUE, label="Actual")
        power.plot(
            middle,
            means(outcome.reference_kw[rows], seconds),
            "--",
            color=ORANGE,
            label=labels.pop() if len(labels) == 1 else "Steered to",
        )
        if outcome.auxiliary_kw.any():
            strips_kw = means(outcome.auxiliary_kw[rows], seconds)
            power.plot(middle, strips_kw, color=GREEN, lw=1, label="Strips")
        if np.isfinite(outcome.basepoint_kw).any():
            basepoint_kw = means(outcome.basepoint_kw[rows], seconds)
            power.plot(middle, basepoint_kw, color=INK, lw=1, label="Basepoint")
        if np.isfinite(outcome.cap_kw).any():
            power.plot(middle, means(outcome.cap_kw[rows], seconds), color=INK, lw=1, label="Cap")
        if len(outcome.steered) and outcome.steered.mean() < _ALWAYS:
            steered, whole = (
                means(outcome.steered[rows].astype(float), seconds),
                power.get_xaxis_transform(),
            )
            shade: Any = {"step": "mid", "color": ORANGE, "alpha": 0.12, "lw": 0, "zorder": 0}
            power.fill_between(middle, steered, transform=whole, label="Steered", **shade)
        power.set_ylim(bottom=0)
        legend_above(power)

        room.set_title("The mean room, °C")
        for indoor_c, colour in (outcome.baseline_indoor_c, GREY), (outcome.indoor_c, BLUE):
            room.plot(middle, means(indoor_c[rows], seconds), color=colour)

        saved.set_title(f"Saved so far, {conditions.currency}".rstrip(", "))
        saving = costs(outcome, outcome.baseline_kw - outcome.power_kw)[rows]
        so_far = means(np.cumsum(saving), seconds)
        saved.plot(middle, so_far, color=GREEN)
        saved.fill_between(middle, so_far, color=GREEN, alpha=0.12, lw=0)
        for axes in price, power, saved:
            if np.ptp(axes.get_ylim()) > 20:
                axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        clock_axis(saved, time_s[0], time_s[-1] + ROW_S, conditions.zone)
        return svg(figure)


def feeders_chart(outcome: Outcome, rows: slice) -> str | None:
    """Of the first few feeders that have a cap or the events."""
    experiment, seconds, time_s = (
        outcome.experiment,
        mean_seconds(outcome, rows),
        outcome.time_s[rows],
    )
    names = [*dict.fromkeys([*experiment.feeder_caps_kw, *experiment.event_feeders])][
        :_MOST_FEEDERS
    ]
    if not names:
        return None
    middle = days(means(time_s, seconds))
    with chart(0.4 + 2.2 * len(names)) as figure:
        panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for name, axes in zip(names, panels, strict=True):
            at = list(experiment.feeders).index(name)
            axes.set_title(f"Feeder {name}, kW")
            baseline_kw = means(outcome.feeder_baselines_kw[at, rows], seconds)
            axes.fill_between(middle, baseline_kw, color=GREY, alpha=0.35, lw=0, label="Baseline")
            axes.plot(
                middle, means(outcome.feeders_kw[at, rows], seconds), color=BLUE, label="Actual"
            )
            if cap_kw := experiment.feeder_caps_kw.get(name):
                axes.axhline(cap_kw, color=INK, lw=1, label="Cap")
            axes.set_ylim(bottom=0)
            legend_above(axes)
        clock_axis(panels[-1], time_s[0], time_s[-1] + ROW_S, experiment.conditions.zone)
        return svg(figure)


def rooms_chart(outcome: Outcome, rows: slice) -> str:
    homes, time_s = outcome.shown_homes, outcome.time_s[rows]
    minutes = slice(None, None, 60 // ROW_S)
    with chart(0.4 + 1.15 * len(homes)) as figure:
        panels = figure.subplots(len(homes), sharex=True, squeeze=False)[:, 0]
        for home, axes in enumerate(panels):
            setpoint_c, tolerance_c = homes.setpoint_c[home], homes.tolerance_c[home]
            gap_c = homes.gap_c[home] if isinstance(homes, HeatPumps) else 0
            heating = f"{setpoint_c - gap_c:.1f} to " * bool(gap_c)
            axes.set_title(f"{heating}{setpoint_c:.1f} ± {tolerance_c:.1f} °C")
            periods = slice(None, None, PERIOD_S // ROW_S)
            chosen_c = outcome.shown_setpoint_c[rows, home][periods]
            low_c = chosen_c - outcome.shown_gap_c[rows, home][periods] if gap_c else chosen_c
            band_c = low_c - tolerance_c, chosen_c + tolerance_c
            axes.fill_between(
                days(time_s[:: PERIOD_S // ROW_S]),
                *band_c,
                step="post",
                color=GREEN,
                alpha=0.13,
                lw=0,
            )
            axes.plot(
                days(time_s[minutes]), outcome.shown_air_c[rows, home][minutes], color=BLUE, lw=1
            )
            axes.margins(y=0.12)
        clock_axis(panels[-1], time_s[0], time_s[-1] + ROW_S, outcome.experiment.conditions.zone)
        return svg(figure)
