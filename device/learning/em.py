"""The M-step, and the test that a fit must pass."""

from device.learning.state import (
    AIR_NOISE,
    COLUMNS,
    ENVELOPE,
    FIT,
    FOLLOWING,
    GAP,
    MASS_NOISE,
    MASS_SUN,
    ONE,
    SENSOR_NOISE,
    SUN,
    TERMS,
    Learner,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.learning.state import Singles

PRIOR = (3.0, 1.0, 0.1, 0.1, 20.0, 300.0, 3.0)
"""How firmly the last fit holds each weight, as a sum of squares of its term. A weight whose term
hardly varies in the window, as the compressor's through a cool night, stays where it was."""

LEAST_LEAK, LEAST_GAP = 1e-4, 0.01
LEAST_FOLLOWING, MOST_FOLLOWING = 0.002, 0.3
"""Bounds that keep the house stable and its mass in touch with its air. In a house that has no
separate mass, the mass comes to follow the air as closely as it may."""

LEAST_NOISE_C2, LEAST_SENSOR_C2 = 1e-4, 2e-5
"""EM moves a weight in proportion to the noise, so with none it would stop learning."""

FELT_GAP, MOST_MASS_C2 = 0.06, 2.0
"""What disturbs a real room tends to last, which only the mass's noise can express. So that is at
least the air's, and larger in proportion where the air feels the mass less than this."""


def maximise(learner: Learner) -> None:
    """Li et al., eq. 30 to 34, solved jointly and with the last fit as a prior."""
    trial = learner.trial
    for term in range(TERMS):
        learner.sums[term * COLUMNS + term] += PRIOR[term]
    rest_c = _fit_mass(learner)
    _fit_air(learner)
    trial[ONE] += trial[GAP] * rest_c
    least_c2 = trial[AIR_NOISE] * max(1.0, FELT_GAP / trial[GAP]) ** 2
    trial[MASS_NOISE] = min(max(trial[MASS_NOISE], least_c2), MOST_MASS_C2)
    trial[SENSOR_NOISE] = max(learner.sensor_sum / learner.seen, LEAST_SENSOR_C2)


def sound(fit: "Singles") -> bool:
    """Whether a fit is finite and stable: heat flows from warm to cold, and never overshoots."""
    for at in range(FIT):
        if not (0 if at >= AIR_NOISE else -5) < fit[at] < 5:
            return False
    return (
        fit[ENVELOPE] > 0
        and fit[GAP] > 0
        and fit[FOLLOWING] > 0
        and fit[ENVELOPE] + fit[GAP] + fit[FOLLOWING] < 1
    )


def _fit_mass(learner: Learner) -> float:
    """Least squares of the mass's noise on the sun, the gap and a constant.

    The constant only says that the mass is counted from the wrong zero. Returns how far above that
    zero it would rest, for the air's constant to take up: left to itself, EM is slow to do so.
    """
    fit, trial, sums = learner.fit, learner.trial, learner.sums
    noise, count = trial[MASS_NOISE], sums[ONE * COLUMNS + ONE]
    sun, gap = sums[SUN * COLUMNS + ONE] / count, sums[ONE * COLUMNS + GAP] / count
    total = noise * sums[ONE * COLUMNS + TERMS + 1]
    suns = max(sums[SUN * COLUMNS + SUN] - count * sun * sun, PRIOR[SUN])
    both = sums[SUN * COLUMNS + GAP] - count * sun * gap
    gaps = sums[GAP * COLUMNS + GAP] - count * gap * gap
    to_sun = noise * sums[SUN * COLUMNS + TERMS + 1] - total * sun
    to_sun += PRIOR[SUN] * (fit[MASS_SUN] - trial[MASS_SUN])
    to_gap = noise * sums[GAP * COLUMNS + TERMS + 1] - total * gap
    to_gap -= PRIOR[GAP] * (fit[FOLLOWING] - trial[FOLLOWING])

    by_gap = (to_gap - both * to_sun / suns) / max(gaps - both * both / suns, PRIOR[GAP])
    following = max(LEAST_FOLLOWING, min(MOST_FOLLOWING, trial[FOLLOWING] - by_gap))
    by_gap = trial[FOLLOWING] - following
    by_sun = max((to_sun - both * by_gap) / suns, -trial[MASS_SUN])
    trial[FOLLOWING] = following
    trial[MASS_SUN] += by_sun
    left = noise * noise * sums[-1] - total * total / count - by_sun * to_sun - by_gap * to_gap
    trial[MASS_NOISE] = noise + left / learner.steps
    return (total / count - by_sun * sun - by_gap * gap) / following


def _fit_air(learner: Learner) -> None:
    """Least squares of the air's noise on every term, by elimination in the upper triangle."""
    trial, sums, change = learner.trial, learner.sums, learner.terms
    noise = trial[AIR_NOISE]
    for row in range(TERMS):
        at = row * COLUMNS + TERMS
        sums[at] = noise * sums[at] + PRIOR[row] * (learner.fit[row] - trial[row])
    left = noise * noise * sums[TERMS * COLUMNS + TERMS]
    for pivot in range(TERMS):
        at = pivot * COLUMNS
        # Only rounding could take a pivot below its prior.
        sums[at + pivot] = max(sums[at + pivot], PRIOR[pivot])
        for row in range(pivot + 1, TERMS):
            share = sums[at + row] / sums[at + pivot]
            for column in range(row, TERMS + 1):
                sums[row * COLUMNS + column] -= share * sums[at + column]

    # The two conductances are solved first, so that if one is held at its bound the other
    # weights make up for it.
    for row in range(TERMS - 1, -1, -1):
        at = row * COLUMNS
        rest = sums[at + TERMS]
        for column in range(row + 1, TERMS):
            rest -= sums[at + column] * change[column]
        weight = trial[row] + rest / sums[at + row]
        if row >= ENVELOPE:
            weight = max(weight, LEAST_LEAK if row == ENVELOPE else LEAST_GAP)
        change[row] = weight - trial[row]
        trial[row] = weight
        left += ((rest - sums[at + row] * change[row]) ** 2 - sums[at + TERMS] ** 2) / sums[
            at + row
        ]
    trial[AIR_NOISE] = max(noise + left / learner.steps, LEAST_NOISE_C2)
