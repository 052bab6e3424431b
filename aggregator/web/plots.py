"""The charts as pictures, for a browser that runs no scripts. Each is kept for a while."""

import threading
import time
from collections.abc import Callable
from datetime import date, datetime
from typing import Any

import numpy as np

from aggregator.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    chart,
    clock_axis,
    days,
    legend_above,
    svg,
)
from aggregator.models.events import Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.programs.base import Display
from aggregator.service.statement import day_history
from aggregator.web.event_views import QUARTER_KEYS
from aggregator.web.views import Views
from shared.programs import PERIOD_S

_RECENT_S = 3600
_MOST_KEPT = 20


class Plots:
    def __init__(self, views: Views) -> None:
        self._service, self._zone = views.service, views.zone
        self._kept: dict[object, tuple[float, str]] = {}
        # matplotlib's settings are global.
        self._lock = threading.Lock()

    def day(self, day: date, feeder: str = WHOLE_FLEET) -> str:
        return self._fresh((day, feeder), 10, lambda: self._draw_day(day, feeder))

    def recent(self) -> str:
        return self._fresh("recent", 4, self._draw_recent)

    def display(self) -> str:
        shown = self._service.last and self._service.last.display
        return self._fresh(shown.title, 4, lambda: _draw_bars(shown)) if shown else ""

    def event(self, event: Event, quarters: list[dict[str, Any]]) -> str:
        return self._fresh(event, 10, lambda: self._draw_event(event, quarters))

    def _draw_event(self, event: Event, quarters: list[dict[str, Any]]) -> str:
        time_s, ends_s = (
            np.array([datetime.fromisoformat(each[key]).timestamp() for each in quarters])
            for key in ("start", "end")
        )
        kw = {
            key: np.array([each[key] for each in quarters], np.float64) for key in QUARTER_KEYS[1:]
        }
        middle = days((time_s + ends_s) / 2)
        with chart(4.6) as figure:
            power, shed = figure.subplots(2, sharex=True, height_ratios=[1.5, 1])
            power.set_title("Power, kW")
            power.plot(middle, kw["power_kw"], ".-", color=BLUE, label="Measured")
            power.plot(middle, kw["baseline_kw"], ".-", color=GREY, label="Control group baseline")
            if np.isfinite(kw["day_matching_kw"]).any():
                power.plot(
                    middle, kw["day_matching_kw"], "--", color=PURPLE, label="Day-matching baseline"
                )
            power.set_ylim(bottom=0)
            legend_above(power)
            shed.set_title("Shed, kW, with its 90% interval")
            shed.axhline(0, color=INK, lw=0.8)
            shed.fill_between(middle, kw["low_kw"], kw["high_kw"], color=GREEN, alpha=0.2, lw=0)
            shed.plot(middle, kw["shed_kw"], ".-", color=GREEN)
            for axes in power, shed:
                axes.axvspan(
                    *days(np.array(event[1:3], np.float64)), color=ORANGE, alpha=0.12, lw=0
                )
            clock_axis(shed, time_s[0], max(ends_s[-1], event.end_s), self._zone)
            return svg(figure)

    def _fresh(self, key: object, seconds: float, draw: Callable[[], str]) -> str:
        with self._lock:
            if len(self._kept) > _MOST_KEPT:
                self._kept.clear()
            if key not in self._kept or time.monotonic() - self._kept[key][0] > seconds:
                drawn = draw()
                self._kept[key] = time.monotonic(), drawn
            return self._kept[key][1]

    def _draw_day(self, day: date, feeder: str) -> str:
        past = day_history(self._service.fleet.store, day, self._zone, feeder)
        middle = days(past.time_s + PERIOD_S / 2)
        with chart(4.4) as figure:
            price, power = figure.subplots(2, sharex=True, height_ratios=[1, 2.4])
            price.set_title("Price per MWh")
            for values, colour, label in (
                (past.price, INK, "Day-ahead"),
                (past.realtime_price, GREEN, "Real-time"),
                (past.clearing_price, PURPLE, "Clearing"),
            ):
                if label == "Day-ahead" or np.isfinite(values).any():
                    price.step(middle, values, where="mid", color=colour, label=label)
            power.set_title("Power, kW")
            power.fill_between(
                middle, past.baseline_kw, color=GREY, alpha=0.35, lw=0, label="Estimated baseline"
            )
            if feeder:
                power.plot(middle, past.cap_kw, color=INK, lw=1, label="Cap")
            else:
                power.plot(middle, past.plan_kw, "--", color=ORANGE, label="Day-ahead plan")
            power.plot(middle, past.power_kw, ".-", markersize=2, color=BLUE, label="Measured")
            power.set_ylim(bottom=0)
            legend_above(price)
            legend_above(power)
            clock_axis(power, past.time_s[0], past.time_s[-1] + PERIOD_S, self._zone)
            return svg(figure)

    def _draw_recent(self) -> str:
        now_s = self._service.clock.now_s()
        with self._service.fleet.store.reading() as database:
            rows = database.execute(
                "SELECT round, power_kw, reference_kw FROM rounds WHERE round BETWEEN ? AND ?",
                (now_s - _RECENT_S, now_s),
            )
            time_s, power_kw, reference_kw = np.array(rows.fetchall(), np.float64).reshape(-1, 3).T
        with chart(2.5) as figure:
            axes = figure.subplots()
            axes.set_title("Power, kW")
            axes.plot(
                days(time_s),
                power_kw,
                ".-",
                markersize=2,
                lw=1,
                color=BLUE,
                label="Measured, with its noise",
            )
            axes.plot(days(time_s), reference_kw, "--", color=ORANGE, label="Steered to")
            terms = self._service.orders.terms_at(int(now_s))
            if (cap_kw := terms.settings.fleet_cap_kw()) is not None:
                axes.axhline(cap_kw, color=INK, lw=1, ls=":", label="Present cap")
            legend_above(axes)
            clock_axis(axes, now_s - _RECENT_S, now_s, self._zone)
            return svg(figure)


def _draw_bars(shown: Display) -> str:
    places, width = np.arange(len(shown.labels)), 0.8 / len(shown.kw)
    with chart(2.6) as figure:
        axes = figure.subplots()
        axes.set_title(f"{shown.title}, kW")
        for row, (label, kw) in enumerate(shown.kw.items()):
            axes.bar(
                places - 0.4 + (row + 0.5) * width,
                kw,
                width,
                label=label,
                color=(BLUE, ORANGE)[row % 2],
            )
        axes.set_xticks(places, shown.labels)
        axes.set_xlabel(shown.axis)
        axes.grid(visible=False, axis="x")
        legend_above(axes)
        return svg(figure)
