"""The learner's model and window as pykalman takes them, to check and time it against."""

from typing import Any

import numpy as np

from aggregator.errors import RunError
from aggregator.models.series import Floats
from device.learning import state
from device.learning.learner import Learner


def window_of(learner: Learner) -> tuple[Floats, Floats]:
    """For the pass under way: its readings, NaN where missing, and the inputs between them.

    The inputs are sun kW/m², 1, cooling, heating, duty × lift, the two lag terms and outdoor °C.
    """
    slots = (learner.first + np.arange(learner.steps + 1)) % state.RING
    readings = np.array(learner.readings)[slots]
    outdoor_c = np.array(learner.outdoors)[slots[1:]] / state.PER_C
    sun = np.array(learner.suns)[slots[1:]] / state.PER_KW_M2
    duty = np.array(learner.duties)[slots[1:]] / state.PER_DUTY
    last = np.array(learner.duties)[slots[:-1]] / state.PER_DUTY
    lagged = np.array(learner.lagged)[slots[1:]] / state.PER_DUTY
    derating = abs(duty) * (outdoor_c - state.MILD_C) / 10
    inputs = [sun, np.ones_like(sun), duty.clip(0), (-duty).clip(0), derating]
    inputs += [last - duty, lagged - duty, outdoor_c]
    readings_c = np.where(readings == state.MISSING, np.nan, readings / state.PER_C)
    return readings_c, np.column_stack(inputs)


def pykalman_of(learner: Learner) -> tuple[Any, Any]:
    """A `KalmanFilter` of the trial fit, and its observations, for a pass that has just begun."""
    try:
        from pykalman import KalmanFilter
    except ImportError:
        raise RunError(
            "the learner is measured against pykalman, which is a development dependency and is "
            "not installed. Run `pip install pykalman`."
        ) from None
    fit = np.array(learner.trial, dtype=np.float64)
    leak, gap, following = fit[[state.ENVELOPE, state.GAP, state.FOLLOWING]]
    readings_c, inputs = window_of(learner)
    peer = KalmanFilter(
        transition_matrices=[[1 - leak - gap, gap], [following, 1 - following]],
        transition_offsets=np.column_stack(
            [inputs @ fit[: state.GAP], inputs[:, state.SUN] * fit[state.MASS_SUN]]
        ),
        transition_covariance=np.diag(fit[[state.AIR_NOISE, state.MASS_NOISE]]),
        observation_matrices=[[1.0, 0.0]],
        observation_covariance=[[fit[state.SENSOR_NOISE]]],
        initial_state_mean=[readings_c[0]] * 2,
        initial_state_covariance=np.diag([fit[state.SENSOR_NOISE], state.UNKNOWN_MASS_C2]),
    )
    # The first reading is already in the initial state.
    readings_c[0] = np.nan
    return peer, np.ma.masked_invalid(readings_c[:, None])
