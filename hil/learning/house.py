"""Between the learner's weights and a house in physical terms."""

from array import array
from dataclasses import dataclass
from math import inf

import numpy as np

from aggregator.models import thermal
from aggregator.models.series import Floats
from device.learning.learner import Learner
from device.learning.state import (
    AIR_NOISE,
    COOLING,
    DELAY,
    ENVELOPE,
    FIRST_GUESS,
    FOLLOWING,
    GAP,
    HEATING,
    LAG,
    LAG_KEPT,
    MASS_SUN,
    ONE,
    SUN,
)


@dataclass(frozen=True)
class FittedHouse:
    """What temperatures alone reveal: rates and ratios, but no kW or kWh."""

    air_time_constant_min: float
    """How quickly the air settles towards the mass after a switch."""
    house_time_constant_h: float
    """How slowly the whole house follows the outdoor temperature."""
    mass_to_air: float
    """The ratio of their heat capacities."""
    cooling_c_per_h: float
    heating_c_per_h: float
    """What the compressor does to the air alone, at 28 °C outdoors."""

    def impossibilities(self) -> dict[str, str]:
        """Each value that no house could have, with what is wrong with it."""
        wrong = {
            "air_time_constant_min": "the air never settles",
            "house_time_constant_h": "the house runs away from the outdoor temperature",
            "mass_to_air": "the mass holds less than no heat",
            "cooling_c_per_h": "cooling warms the room",
            "heating_c_per_h": "heating cools the room",
        }
        return {name: text for name, text in wrong.items() if not 0 < getattr(self, name) < inf}


def lag_min(learner: Learner) -> float:
    """The mean time from a switch to its effect on the reading."""
    fit = learner.fit
    full = fit[COOLING] if learner.direction >= 0 else -fit[HEATING]
    return float((fit[DELAY] + fit[LAG] / (1 - LAG_KEPT)) / full) if full else 0.0


def fitted_house(learner: Learner) -> FittedHouse:
    fit = learner.fit
    change = [[-fit[ENVELOPE] - fit[GAP], fit[GAP]], [fit[FOLLOWING], -fit[FOLLOWING]]]
    changes, modes = np.linalg.eig(np.array(change))
    rates_per_min = np.log1p(changes)
    # The weights are of a whole minute, in which the air has begun to settle. This undoes that.
    instant = (modes * (rates_per_min / changes) @ np.linalg.inv(modes))[0, 0]
    return FittedHouse(
        air_time_constant_min=float(-1 / rates_per_min.min()),
        house_time_constant_h=float(-1 / rates_per_min.max() / 60),
        mass_to_air=float(instant * (1 + fit[GAP] / fit[FOLLOWING]) - 1),
        cooling_c_per_h=float(-60 * fit[COOLING] * instant),
        heating_c_per_h=float(60 * fit[HEATING] * instant),
    )


def guessing(dynamics: Floats, error: float, random: np.random.Generator) -> Learner:
    """A learner whose first guess is a house, with each weight off by up to the share `error`.

    `dynamics` is the house's entry of `discretise(homes, 60)`. Li et al. try errors of 0.1 and 0.5.
    """
    learner = Learner()
    weights = _weights(dynamics)
    weights *= random.uniform(1 - error, 1 + error, len(weights))
    learner.fit[:AIR_NOISE] = array("f", weights)
    return learner


def _weights(dynamics: Floats) -> Floats:
    """The same house as the learner writes it, whose mass feels only the air and the sun."""
    air, mass = dynamics
    weights = np.array(FIRST_GUESS[:AIR_NOISE])
    weights[SUN], weights[ONE] = 1000 * air[thermal.SUN], air[thermal.ONE]
    weights[COOLING], weights[HEATING] = air[thermal.DUTY], -air[thermal.DUTY]
    weights[ENVELOPE], weights[GAP] = air[thermal.OUTDOOR], air[thermal.MASS]
    if air[thermal.MASS] > 0:
        # Within a minute a little of the cooling reaches the true mass. The learner's mass is
        # (true mass - share × air) / (1 - share), which it does not reach, less the steady lift
        # that the mass's own gains give it.
        share = mass[thermal.DUTY] / air[thermal.DUTY]
        own = (mass - share * air) / (1 - share)
        weights[GAP] *= 1 - share
        weights[FOLLOWING] = 1 - own[thermal.MASS] * (1 - share)
        weights[MASS_SUN] = 1000 * own[thermal.SUN]
        weights[ONE] += weights[GAP] * own[thermal.ONE] / weights[FOLLOWING]
    return weights
