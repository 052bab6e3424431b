"""What the firmware calls: readings go in, work is done in slices, and forecasts come out."""

from array import array

from device.control.room import HIGHEST_C, LOWEST_C
from device.control.state import Thermostat
from device.learning.em import maximise, sound
from device.learning.kalman import run_filter, run_smoother
from device.learning.state import (
    ADOPTING,
    BELIEF,
    COLUMNS,
    FILTERING,
    FIT,
    IDLE,
    MAXIMISING,
    MISSING,
    PER_C,
    PER_DUTY,
    PER_KW_M2,
    RING,
    SENSOR_NOISE,
    SMOOTHING,
    WINDOW,
)
from device.learning.state import Learner as Learner

VERSION = 1
WEATHER_LASTS_S = 900.0
SMOOTHING_S = 15.0
ITERATIONS = 5
REFIT_MINUTES = 120
SLICE = 10


def observe(learner: Learner, t: Thermostat, reading_c: float, elapsed_s: float) -> None:
    """Let `elapsed_s` pass under `t.running`, and take a reading (NaN if there is none)."""
    _pass_time(learner, t, reading_c, elapsed_s, t.running)


def _pass_time(
    learner: Learner, t: Thermostat, reading_c: float, elapsed_s: float, running: float
) -> None:
    seen = LOWEST_C <= reading_c <= HIGHEST_C
    if not learner.started:
        if seen:
            learner.started = True
            learner.live[0] = reading_c
            learner.live[2], learner.live[4] = learner.fit[SENSOR_NOISE], 0.25
        return
    learner.minute_s += elapsed_s
    learner.duty_s += running * elapsed_s
    learner.reading_age_s += elapsed_s
    if seen:
        miss_c = reading_c - state_c(learner)[0]
        learner.miss_c += (miss_c - learner.miss_c) * min(1.0, learner.reading_age_s / SMOOTHING_S)
        learner.reading_age_s = 0.0
    if learner.minute_s >= 60:
        _close_minute(learner, t)


def _close_minute(learner: Learner, t: Thermostat) -> None:
    slot = learner.minutes % RING
    learner.weather_fresh = t.weather_age_s < WEATHER_LASTS_S
    seen = learner.reading_age_s < 30 and learner.weather_fresh
    reading_c = state_c(learner)[0] + learner.miss_c
    learner.readings[slot] = round(max(-60.0, min(60.0, reading_c)) * PER_C) if seen else MISSING
    learner.outdoors[slot] = round(t.outdoor_c * PER_C)
    learner.suns[slot] = round(t.solar_w_m2 / 1000 * PER_KW_M2)
    learner.duties[slot] = round(learner.duty_s / learner.minute_s * PER_DUTY)
    run_filter(learner, learner.fit, learner.live, 0, 0, learner.minutes, learner.minutes + 1)
    learner.minutes += 1
    learner.minute_s = learner.duty_s = learner.miss_c = 0.0
    air_c, mass_c = learner.live[0], learner.live[0] + learner.live[1]
    learner.air_c = step_c(learner, t, air_c, mass_c, 0.0)[0] - air_c


def state_c(learner: Learner) -> tuple[float, float]:
    """The air and the mass now."""
    air_c = (
        learner.live[0] + (learner.air_c * learner.minute_s + learner.fit[4] * learner.duty_s) / 60
    )
    return air_c, learner.live[0] + learner.live[1]


def step_c(
    learner: Learner, t: Thermostat, air_c: float, mass_c: float, running: float
) -> tuple[float, float]:
    """The air and the mass a minute on, under the present weather."""
    fit = learner.fit
    gap, envelope, sun = mass_c - air_c, t.outdoor_c - air_c, t.solar_w_m2 / 1000
    air_c += fit[0] * gap + fit[1] * envelope + fit[2] * sun + fit[3]
    gap += fit[7] * gap + fit[8] * envelope + fit[9] * sun + fit[10]
    if running:
        at, lift = 4 if running > 0 else 5, (t.outdoor_c - 24.0) / 10
        air_c += abs(running) * (fit[at] + fit[6] * lift)
        gap += abs(running) * (fit[at + 7] + fit[13] * lift)
    return air_c, air_c + gap


def trusted(learner: Learner) -> bool:
    return learner.fits > 5 and learner.weather_fresh and learner.reading_age_s < 60


def work(learner: Learner) -> bool:
    """Do one slice of a refit. False if there is nothing to do."""
    if learner.phase == IDLE:
        if learner.minutes < learner.refit_at:
            return False
        learner.refit_at = learner.minutes + REFIT_MINUTES
        learner.iterations_left = ITERATIONS
        for at in range(FIT):
            learner.trial[at] = learner.fit[at]
        _begin_pass(learner)
    elif learner.phase == FILTERING:
        done = learner.done
        learner.done = min(done + 3 * SLICE, learner.count - 1)
        start = learner.first + 1
        run_filter(
            learner,
            learner.trial,
            learner.beliefs,
            done * BELIEF,
            BELIEF,
            start + done,
            start + learner.done,
        )
        if learner.done == learner.count - 1:
            learner.phase = SMOOTHING
    elif learner.phase == SMOOTHING:
        done = learner.done
        learner.done = max(done - SLICE, 0)
        run_smoother(learner, done - 1, learner.done - 1)
        if not learner.done:
            learner.phase = MAXIMISING
    elif learner.phase == MAXIMISING:
        maximise(learner)
        learner.iterations_left -= 1
        _begin_pass(learner)
    else:
        start = learner.first + 1 + learner.done
        end = min(start + 3 * SLICE, learner.minutes)
        run_filter(learner, learner.trial, learner.beliefs, 0, 0, start, end)
        learner.done += end - start
        if end == learner.minutes:
            learner.phase = IDLE
            if sound(learner.trial):
                learner.fits += 1
                for at in range(FIT):
                    learner.fit[at] = learner.trial[at]
                for at in range(BELIEF):
                    learner.live[at] = learner.beliefs[at]
    return True


def _begin_pass(learner: Learner) -> None:
    first = max(0, learner.minutes - WINDOW)
    while first < learner.minutes and learner.readings[first % RING] == MISSING:
        first += 1
    learner.first, learner.count, learner.done = first, learner.minutes - first, 0
    learner.phase = FILTERING if learner.iterations_left else ADOPTING
    if learner.count < 30:
        learner.phase = IDLE
    learner.seen, learner.sensor_sum = 0, 0.0
    for at in range(COLUMNS * COLUMNS):
        learner.sums[at] = 0.0
    beliefs = learner.beliefs
    beliefs[0], beliefs[1] = learner.readings[first % RING] / PER_C, 0.0
    beliefs[2], beliefs[3], beliefs[4] = learner.trial[SENSOR_NOISE], 0.0, 0.25


def learned(learner: Learner) -> list[float] | None:
    """The fit, to keep in flash. None until there is one."""
    return [float(VERSION)] + list(learner.fit) if learner.fits else None


def restore(learner: Learner, values: list[float]) -> bool:
    """Start from a kept fit, if it is one."""
    fit = array("f", values[1:])
    if len(fit) != FIT or values[0] != VERSION or not sound(fit):
        return False
    learner.fit, learner.fits = fit, 1
    return True
