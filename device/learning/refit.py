"""Algorithm 1 of Li et al., cut into slices that fit between control steps.

A refit makes a few passes of filter, smoother and M-step over the window. A last pass of the
filter then brings the new fit's belief up to the present, and both replace the live ones.
"""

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
    RING,
    SENSOR_NOISE,
    SMOOTHING,
    UNKNOWN_MASS_C2,
    WINDOW,
    Learner,
)

CALM_MINUTES, CALM_ITERATIONS = 60, 2
ERRING_MINUTES, ERRING_ITERATIONS = 20, 4
"""Refits come sooner and go further while forecasts are poor."""
FEWEST_MINUTES = 30
FILTER_SLICE, SMOOTHER_SLICE = 30, 8
"""Minutes to a slice."""


def work(learner: Learner) -> bool:
    """Do one slice of a refit. False if there is nothing to do."""
    if learner.phase == IDLE:
        wait = ERRING_MINUTES if learner.erring else CALM_MINUTES
        if learner.minutes - learner.refitted_at < wait:
            return False
        learner.refitted_at = learner.minutes
        learner.iterations_left = ERRING_ITERATIONS if learner.erring else CALM_ITERATIONS
        for at in range(FIT):
            learner.trial[at] = learner.fit[at]
        begin_pass(learner)
    elif learner.minutes - learner.first > RING:
        # Slices came so slowly that new minutes have overwritten this pass's oldest.
        begin_pass(learner)
    elif learner.phase == SMOOTHING:
        done = learner.done
        learner.done = max(done - SMOOTHER_SLICE, 0)
        run_smoother(learner, done - 1, learner.done - 1)
        if not learner.done:
            learner.phase = MAXIMISING
    elif learner.phase == MAXIMISING:
        maximise(learner)
        learner.iterations_left -= 1
        if sound(learner.trial):
            begin_pass(learner)
        else:
            learner.phase = IDLE
    else:
        _filter_slice(learner)
    return True


def begin_pass(learner: Learner) -> None:
    """Take the newest window, from its first reading to its last."""
    first, last = max(learner.usable_from, learner.minutes - WINDOW), learner.minutes - 1
    while first < last and learner.readings[first % RING] == MISSING:
        first += 1
    while first < last and learner.readings[last % RING] == MISSING:
        last -= 1
    learner.first, learner.steps, learner.done = first, last - first, 0
    learner.phase = FILTERING if learner.iterations_left else ADOPTING
    if learner.steps < FEWEST_MINUTES:
        learner.phase = IDLE
    learner.seen, learner.sensor_sum = 0, 0.0
    for at in range(COLUMNS * COLUMNS):
        learner.sums[at] = 0.0
    beliefs = learner.beliefs
    beliefs[0] = beliefs[1] = learner.readings[first % RING] / PER_C
    beliefs[2], beliefs[3], beliefs[4] = learner.trial[SENSOR_NOISE], 0.0, UNKNOWN_MASS_C2


def _filter_slice(learner: Learner) -> None:
    adopting = learner.phase == ADOPTING
    stride = 0 if adopting else BELIEF
    start = learner.first + 1 + learner.done
    goal = learner.minutes if adopting else learner.first + 1 + learner.steps
    end = min(start + FILTER_SLICE, goal)
    run_filter(learner, learner.trial, learner.beliefs, learner.done * stride, stride, start, end)
    learner.done += end - start
    if end == goal:
        learner.phase = IDLE if adopting else SMOOTHING
        if adopting and sound(learner.trial):
            learner.fits += 1
            learner.miss_c += learner.live[0] - learner.beliefs[0]
            for at in range(FIT):
                learner.fit[at] = learner.trial[at]
            for at in range(BELIEF):
                learner.live[at] = learner.beliefs[at]
