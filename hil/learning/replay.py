"""The firmware's learner, fed a recorded trace row by row."""

from dataclasses import dataclass
from math import nan

import numpy as np

from aggregator.inputs.traces import Trace
from aggregator.models.series import Floats
from device.control.state import Thermostat
from device.learning.learner import (
    HORIZON,
    Learner,
    lag_duty,
    lagged_duties,
    observe,
    state_c,
    step_c,
    trusted,
    work,
)
from device.learning.state import WINDOW

WARM_UP_S = 60 * WINDOW
AHEAD_S = 60 * HORIZON


@dataclass(frozen=True)
class Forecasts:
    """One entry for each row after the warm-up."""

    time_s: Floats
    predicted_c: Floats
    """The air five minutes after the row. NaN until the first reading."""
    trusted: Floats
    now_c: Floats
    later_c: Floats
    """The readings at the row and five minutes after it, NaN where there is none."""

    def error_c(self, forecast_c: Floats) -> float | None:
        """The RMS error against the later readings, over the rows that have both readings."""
        scored = ~np.isnan(self.now_c + self.later_c)
        errors_c = (forecast_c - self.later_c)[scored]
        return float(np.sqrt(np.mean(errors_c**2))) if scored.any() else None


def replay(trace: Trace, learner: Learner) -> Forecasts:
    """Teach `learner` the trace. A forecast knows the relay's next five minutes, and no more."""
    t = Thermostat()
    t.weather_age_s = 0.0
    time_s, duties = trace.time_s, _duties_ahead(trace)
    elapsed_s = np.diff(time_s, prepend=time_s[0])
    rows = np.column_stack([elapsed_s, trace.indoor_c, trace.outdoor_c, trace.solar_w_m2, duties])
    predicted_c, trust = np.full(len(rows), nan), np.zeros(len(rows))
    begun = False
    for row in range(len(rows)):
        step_s, reading_c, t.outdoor_c, t.solar_w_m2, *ahead = rows[row].tolist()
        observe(learner, t, reading_c, step_s)
        while work(learner):
            pass
        t.running = trace.running[row].item()
        begun = begun or learner.started
        if begun:
            air_c, mass_c = state_c(learner)
            last, lagged = lagged_duties(learner)
            for duty in ahead:
                air_c, mass_c = step_c(learner, t, air_c, mass_c, duty, last, lagged)
                last, lagged = duty, lag_duty(lagged, duty)
            predicted_c[row], trust[row] = air_c, trusted(learner)
    kept = time_s >= time_s[0] + WARM_UP_S
    return Forecasts(
        time_s[kept], predicted_c[kept], trust[kept], trace.indoor_c[kept], _later_c(trace)[kept]
    )


def _duties_ahead(trace: Trace) -> Floats:
    """For each row, the duty in each of the next minutes. The last row's lasts to the end."""
    edges_s = np.append(trace.time_s, trace.time_s[-1] + AHEAD_S)
    run_s = np.append(0, np.cumsum(trace.running * np.diff(edges_s)))
    minutes_s = trace.time_s[:, None] + 60 * np.arange(HORIZON + 1)
    return np.asarray(np.diff(np.interp(minutes_s, edges_s, run_s)) / 60)


def _later_c(trace: Trace) -> Floats:
    """A logger's clock wavers, so a reading up to ten seconds off will do."""
    wanted_s = trace.time_s + AHEAD_S
    nearest = np.rint(np.interp(wanted_s, trace.time_s, np.arange(len(wanted_s)))).astype(int)
    return np.where(np.abs(trace.time_s[nearest] - wanted_s) <= 10, trace.indoor_c[nearest], nan)
