"""The M-step, and the test that a fit must pass."""

from device.learning.state import (
    AIR_NOISE,
    COLUMNS,
    COOLING,
    ENVELOPE,
    FIT,
    GAP,
    GAP_NOISE,
    HEATING,
    SENSOR_NOISE,
    SHARED_NOISE,
    TERMS,
    Learner,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.learning.state import Singles

PRIOR = (1.0, 300.0, 3.0, 1.0, 0.3, 0.3, 3.0)
LEAST_NOISE = 2e-5
LEAST_GAP = 2e-5
LEAST_SENSOR = 2e-5


def maximise(learner: Learner) -> None:
    """Li et al., eq. 30 to 34, solved jointly, with the last fit as a prior."""
    trial, sums, step = learner.trial, learner.sums, learner.terms
    q00, q01, q11 = trial[AIR_NOISE], trial[SHARED_NOISE], trial[GAP_NOISE]
    steps = learner.steps
    for row in range(TERMS):
        at = row * COLUMNS
        r0, r1 = sums[at + 7], sums[at + 8]
        sums[at + row] += PRIOR[row]
        sums[at + 7] = q00 * r0 + q01 * r1 + PRIOR[row] * (learner.fit[row] - trial[row])
        sums[at + 8] = q01 * r0 + q11 * r1 + PRIOR[row] * (learner.fit[7 + row] - trial[7 + row])
    n00, n01, n11 = sums[70], sums[71], sums[80]
    t00, t01 = q00 * n00 + q01 * n01, q00 * n01 + q01 * n11
    sums[70] = steps * q00 + t00 * q00 + t01 * q01
    sums[71] = steps * q01 + t00 * q01 + t01 * q11
    sums[80] = steps * q11 + (q01 * n00 + q11 * n01) * q01 + (q01 * n01 + q11 * n11) * q11

    for pivot in range(TERMS):
        at = pivot * COLUMNS
        sums[at + pivot] = max(sums[at + pivot], PRIOR[pivot])
        for row in range(pivot + 1, COLUMNS):
            share = sums[at + row] / sums[at + pivot]
            for column in range(row, COLUMNS):
                sums[row * COLUMNS + column] -= share * sums[at + column]
    for node in range(2):
        for row in range(TERMS - 1, -1, -1):
            at = row * COLUMNS
            rest = sums[at + TERMS + node]
            for column in range(row + 1, TERMS):
                rest -= sums[at + column] * step[column]
            step[row] = rest / sums[at + row]
            trial[node * TERMS + row] += step[row]

    trial[AIR_NOISE] = max(sums[70] / steps, LEAST_NOISE)
    trial[GAP_NOISE] = max(sums[80] / steps, LEAST_GAP)
    most = 0.98 * (trial[AIR_NOISE] * trial[GAP_NOISE]) ** 0.5
    trial[SHARED_NOISE] = max(-most, min(most, sums[71] / steps))
    trial[SENSOR_NOISE] = max(learner.sensor_sum / max(learner.seen, 1), LEAST_SENSOR)


def sound(fit: "Singles") -> bool:
    """Whether a fit is finite and stable."""
    for at in range(FIT):
        if not abs(fit[at]) < 10:
            return False
    trace = fit[TERMS + GAP] - fit[ENVELOPE]
    determinant = fit[GAP] * fit[TERMS + ENVELOPE] - fit[ENVELOPE] * fit[TERMS + GAP]
    return determinant > -1e-4 and -1.5 < trace < -determinant
