"""A trace beside the learner's forecasts of it."""

from pathlib import Path

from aggregator import charts
from aggregator.inputs.traces import Trace
from hil.learning.replay import AHEAD_S, Forecasts

CLOSE_UP_S = 3 * 3600


def plot_forecasts(path: Path, trace: Trace, forecasts: Forecasts) -> None:
    """The whole trace, its errors, and a close-up that ends with the last compressor run."""
    rows, due = charts.days(trace.time_s), charts.days(forecasts.time_s + AHEAD_S)
    start_s, end_s = trace.time_s[0], trace.time_s[-1]
    runs_s = trace.time_s[trace.running != 0]
    until_s = max(runs_s[-1] if len(runs_s) else end_s, forecasts.time_s[0] + CLOSE_UP_S)
    near = abs(trace.time_s - until_s + CLOSE_UP_S / 2) <= CLOSE_UP_S / 2
    due_near = abs(forecasts.time_s + AHEAD_S - until_s + CLOSE_UP_S / 2) <= CLOSE_UP_S / 2
    with charts.chart(8) as figure:
        whole, errors, close = figure.subplots(3)
        whole.set_title("The room, °C")
        whole.plot(rows, trace.indoor_c, color=charts.GREY, label="reading")
        whole.plot(due, forecasts.predicted_c, color=charts.BLUE, lw=0.7, label="forecast")

        errors.set_title("Forecast minus reading, five minutes ahead, °C")
        for forecast_c, color, label in (
            (forecasts.now_c, charts.ORANGE, "no change"),
            (forecasts.predicted_c, charts.BLUE, "learned model"),
        ):
            errors.plot(due, forecast_c - forecasts.later_c, color=color, lw=0.7, label=label)

        close.set_title("Three hours close up, °C")
        close.plot(rows[near], trace.indoor_c[near], ".", color=charts.GREY, label="reading")
        close.plot(
            due[due_near], forecasts.predicted_c[due_near], color=charts.BLUE, label="forecast"
        )
        close.fill_between(
            rows[near],
            abs(trace.running[near]),
            step="post",
            transform=close.get_xaxis_transform(),
            color=charts.GREEN,
            alpha=0.12,
            lw=0,
            label="running",
        )
        for axes in (whole, errors, close):
            span_s = (until_s - CLOSE_UP_S, until_s) if axes is close else (start_s, end_s)
            charts.clock_axis(axes, *span_s, trace.zone)
            charts.legend_above(axes)
        figure.savefig(path)
