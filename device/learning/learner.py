"""What the firmware calls: readings go in, refits are done in slices, and forecasts come out."""

from array import array
from math import nan

from device.control.room import HIGHEST_C, LOWEST_C
from device.control.state import Thermostat
from device.learning.em import sound
from device.learning.em import work as work
from device.learning.kalman import run_filter
from device.learning.state import (
    AIR,
    AIR_RATE,
    AIR_VARIANCE,
    COOLING,
    COVARIANCE,
    DELAY,
    DERATING,
    ENVELOPE,
    FIT,
    FOLLOWING,
    GAP,
    HEATING,
    IDLE,
    LAG,
    LAG_KEPT,
    MASS,
    MASS_RATE,
    MASS_SUN,
    MASS_VARIANCE,
    MILD_C,
    MISSING,
    ONE,
    PER_C,
    PER_DUTY,
    PER_KW_M2,
    RING,
    SENSOR_NOISE,
    SUN,
    UNKNOWN_MASS_C2,
)
from device.learning.state import Learner as Learner

FORMAT = 2.0
"""Of a fit in flash. Format 2 is format 1 followed by the weights of the two lag terms."""
HORIZON = 5
CHECKS = 6
"""Forecasts to be seen with the compressor running, and as many with it resting."""
_ALLOWED_C, _ALLOWED_SHARE = 0.08, 0.15
"""A forecast may err by this much and by this share of the room's move, added as squares."""
_MOST_MISS = 16
"""One squared error counts as at most this many times what is allowed, so that an open door is
forgiven within half an hour."""


def observe(learner: Learner, t: Thermostat, reading_c: float, elapsed_s: float) -> None:
    """Let `elapsed_s` pass under `t.running`, then take a reading (NaN if there is none)."""
    seen = LOWEST_C <= reading_c <= HIGHEST_C
    # After a quarter of an hour's silence nobody knows what ran, so the window starts afresh.
    # So it does in a defrost or under auxiliary heat, of which the model knows nothing.
    if not (learner.started and 0 <= elapsed_s <= 900 and t.output):
        learner.started = seen
        learner.fresh = False
        if seen:
            _start(learner, reading_c)
        return
    while learner.minute_s + elapsed_s > 60:
        part_s = 60 - learner.minute_s
        elapsed_s -= part_s
        _pass_time(learner, t, part_s)
        _close_minute(learner, t)
    _pass_time(learner, t, elapsed_s)
    if seen:
        # Readings are averaged over about 15 s, as differences from the model so as not to lag.
        weight = min(1.0, learner.reading_age_s / 15)
        learner.miss_c += (reading_c - _air_c(learner) - learner.miss_c) * weight
        learner.reading_age_s = 0.0
    if learner.minute_s >= 60:
        _close_minute(learner, t)


def trusted(learner: Learner) -> bool:
    """Whether the model has lately forecast well, has a reading and weather to go on, and
    believes that the compressor works."""
    return (
        learner.fresh
        and learner.fits > 0
        and min(learner.runs_checked, learner.rests_checked) >= CHECKS
        and not learner.erring
        and learner.fit[COOLING if learner.direction > 0 else HEATING] * learner.direction < 0
    )


def state_c(learner: Learner) -> tuple[float, float]:
    """The air and the mass now."""
    return _air_c(learner), learner.live[MASS] + learner.live[MASS_RATE] * learner.minute_s


def lagged_duties(learner: Learner) -> tuple[float, float]:
    """The duty over the last minute and the lagged duty, now. A forecast starts from them."""
    passed, ran = learner.minute_s / 60, learner.duty_s / 60
    lagged = learner.lagged_duty
    return learner.last_duty * (1 - passed) + ran, lagged + (1 - LAG_KEPT) * (ran - lagged * passed)


def lag_duty(lagged: float, duty: float) -> float:
    """The lagged duty, after a minute at this duty."""
    return duty + LAG_KEPT * (lagged - duty)


def step_c(
    learner: Learner,
    t: Thermostat,
    air_c: float,
    mass_c: float,
    running: float,
    last: float = nan,
    lagged: float = nan,
) -> tuple[float, float]:
    """The air and the mass a minute on, under the present weather.

    `last` and `lagged` are as from `lagged_duties`. Without them, the duty has long been the same.
    """
    fit = learner.fit
    gap, sun = mass_c - air_c, t.solar_w_m2 / 1000
    air_c += fit[SUN] * sun + fit[ONE] + fit[ENVELOPE] * (t.outdoor_c - air_c) + fit[GAP] * gap
    if last == last:
        air_c += fit[DELAY] * (last - running) + fit[LAG] * (lagged - running)
    if running:
        full_c = fit[COOLING if running > 0 else HEATING]
        air_c += abs(running) * (full_c + fit[DERATING] * (t.outdoor_c - MILD_C) / 10)
    return air_c, mass_c - fit[FOLLOWING] * gap + fit[MASS_SUN] * sun


def learned(learner: Learner) -> list[float] | None:
    """The fit, to keep in flash. None until there is one."""
    fit = list(learner.fit)
    return [FORMAT] + fit[:DELAY] + fit[ENVELOPE:] + fit[DELAY:ENVELOPE] if learner.fits else None


def restore(learner: Learner, values: list[float]) -> bool:
    """Start from a kept fit, which has to earn trust again. False, and no change, if it is none."""
    try:
        kept = list(map(float, values))
        if kept[0] == 1:
            kept = [FORMAT] + kept[1:] + [0.0, 0.0]
        fit = array("f", kept[1 : 1 + DELAY] + kept[-2:] + kept[1 + DELAY : -2])
    except (TypeError, ValueError, OverflowError, IndexError):
        return False
    if len(kept) != 1 + FIT or kept[0] != FORMAT or not sound(fit):
        return False
    learner.fit = fit
    learner.fits = 1
    learner.runs_checked = learner.rests_checked = 0
    learner.phase = IDLE
    return True


def _start(learner: Learner, reading_c: float) -> None:
    live = learner.live
    live[AIR] = live[MASS] = reading_c
    live[AIR_VARIANCE], live[MASS_VARIANCE] = learner.fit[SENSOR_NOISE], UNKNOWN_MASS_C2
    live[COVARIANCE] = 0.0
    live[AIR_RATE] = live[MASS_RATE] = 0.0
    learner.minute_s = learner.duty_s = learner.miss_c = learner.reading_age_s = 0.0
    learner.last_duty = learner.lagged_duty = 0.0
    learner.usable_from = learner.minutes
    learner.blind_minutes = -1
    learner.phase = IDLE


def _pass_time(learner: Learner, t: Thermostat, elapsed_s: float) -> None:
    learner.minute_s += elapsed_s
    learner.duty_s += t.running * t.output * elapsed_s
    learner.reading_age_s += elapsed_s


def _air_c(learner: Learner) -> float:
    """The air, carried on from the last whole minute."""
    air_c = learner.live[AIR] + learner.live[AIR_RATE] * learner.minute_s
    if learner.duty_s:
        full_c = learner.fit[COOLING if learner.duty_s > 0 else HEATING]
        air_c += abs(learner.duty_s) * (full_c + learner.fit[DERATING] * learner.lift) / 60
        air_c -= learner.duty_s * (learner.fit[DELAY] + learner.fit[LAG]) / 60
    return air_c


def _close_minute(learner: Learner, t: Thermostat) -> None:
    minute, live = learner.minutes, learner.live
    slot, duty = minute % RING, learner.duty_s / 60
    seen = learner.reading_age_s < 60
    # The weather moves slowly enough to learn through a short loss of signal, though not to bid.
    fresh_s, usable_s = 900, 3600
    known = abs(t.outdoor_c) <= 65 and 0 <= t.solar_w_m2 <= 1500
    learner.fresh = seen and known and t.weather_age_s < fresh_s
    reading_c = max(LOWEST_C, min(HIGHEST_C, _air_c(learner) + learner.miss_c))
    learner.readings[slot] = round(reading_c * PER_C) if seen else MISSING
    learner.duties[slot] = round(duty * PER_DUTY)
    last, lagged = learner.last_duty, learner.lagged_duty
    learner.lagged[slot] = round(lagged * PER_DUTY)
    learner.last_duty, learner.lagged_duty = duty, lag_duty(lagged, duty)
    learner.minutes += 1
    if not (known and t.weather_age_s < usable_s):
        # Without weather there is no model, only the reading.
        _start(learner, reading_c)
        return
    learner.outdoors[slot] = round(t.outdoor_c * PER_C)
    learner.suns[slot] = round(t.solar_w_m2 / 1000 * PER_KW_M2)
    run_filter(learner, learner.fit, live, 0, 0, minute, minute + 1)
    learner.minute_s = learner.duty_s = learner.miss_c = 0.0

    air_c, mass_c = step_c(learner, t, live[AIR], live[MASS], 0.0, duty, learner.lagged_duty)
    live[AIR_RATE], live[MASS_RATE] = (air_c - live[AIR]) / 60, (mass_c - live[MASS]) / 60
    learner.lift = (t.outdoor_c - MILD_C) / 10
    learner.blind_air_c, learner.blind_mass_c = step_c(
        learner, t, learner.blind_air_c, learner.blind_mass_c, duty, last, lagged
    )
    _check_forecast(learner, duty, seen, reading_c)


def _check_forecast(learner: Learner, duty: float, seen: bool, reading_c: float) -> None:
    """Every five minutes, score the forecast that has seen no readings, and begin another."""
    air_c = learner.live[AIR]
    if duty * learner.direction < 0:
        # Forecasts of cooling say nothing about the heating.
        learner.runs_checked = 0
    if duty:
        learner.direction = 1 if duty > 0 else -1
    if learner.blind_minutes >= 0:
        learner.blind_minutes += 1
        learner.blind_ran = learner.blind_ran or duty != 0
        if learner.blind_minutes < HORIZON or not seen:
            return
        # The forecast is scored against the reading and not the filter's estimate, which a fit with
        # a large sensor noise would always agree with.
        error_c2 = (learner.blind_air_c - reading_c) ** 2
        learner.move_c2 += ((air_c - learner.blind_from_c) ** 2 - learner.move_c2) / CHECKS
        allowed_c2 = _ALLOWED_C**2 + _ALLOWED_SHARE**2 * learner.move_c2
        learner.error_c2 += (min(error_c2, _MOST_MISS * allowed_c2) - learner.error_c2) / CHECKS
        learner.erring = learner.error_c2 > allowed_c2
        if learner.blind_ran:
            learner.runs_checked += 1
        else:
            learner.rests_checked += 1
    learner.blind_air_c = learner.blind_from_c = air_c
    learner.blind_mass_c = learner.live[MASS]
    learner.blind_minutes, learner.blind_ran = 0, False
