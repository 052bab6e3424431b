"""The Kalman filter and smoother, with their 2 × 2 matrices written out for speed."""

from device.learning.state import (
    BELIEF,
    COLUMNS,
    MILD_C,
    MISSING,
    PER_C,
    PER_DUTY,
    PER_W_M2,
    RING,
    Learner,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from device.learning.state import Singles

PER_KW_M2 = 1000 * PER_W_M2
TRACKING = 0.01
GAP_SHARE = 0.75
CLIP = 0.1


def run_filter(
    learner: Learner, fit: "Singles", beliefs: "Singles", at: int, stride: int, start: int, end: int
) -> None:
    """Li et al., eq. 24 and 25: take the belief at `at` through the minutes from `start` to `end`.

    Each belief is stored `stride` after the last, so a stride of 0 keeps only the newest.
    """
    a0, a1, a2, a3, a4, a5, a6, g0, g1, g2, g3, g4, g5, g6, q00, q01, q11, r = fit
    keep_air, keep_gap = 1 - a1, 1 + g0
    air, gap = beliefs[at], beliefs[at + 1]
    p00, p01, p11 = beliefs[at + 2], beliefs[at + 3], beliefs[at + 4]
    for minute in range(start, end):
        slot = minute % RING
        envelope = learner.outdoors[slot] / PER_C - air
        sun = learner.suns[slot] / PER_KW_M2
        air += a0 * gap + a1 * envelope + a2 * sun + a3
        gap += g0 * gap + g1 * envelope + g2 * sun + g3
        if learner.duties[slot]:
            duty = learner.duties[slot] / PER_DUTY
            lift = lift_of(learner, slot)
            air += abs(duty) * ((a4 if duty > 0 else a5) + a6 * lift)
            gap += abs(duty) * ((g4 if duty > 0 else g5) + g6 * lift)

        m00, m01 = keep_air * p00 + a0 * p01, keep_air * p01 + a0 * p11
        p11 = keep_gap * (keep_gap * p11 - g1 * p01) - g1 * (keep_gap * p01 - g1 * p00) + q11
        p01 = keep_gap * m01 - g1 * m00 + q01
        p00 = keep_air * m00 + a0 * m01 + q00

        if learner.readings[slot] != MISSING:
            surprise = learner.readings[slot] / PER_C - air
            k0, k1 = p00 / (p00 + r), p01 / (p00 + r)
            air += k0 * surprise
            gap += k1 * surprise
            if not stride:
                drift = TRACKING * max(-CLIP, min(CLIP, surprise))
                a3 += drift
                g3 -= GAP_SHARE * drift
            p11 -= k1 * p01
            p00, p01 = k0 * r, k1 * r
        at += stride
        beliefs[at], beliefs[at + 1] = air, gap
        beliefs[at + 2], beliefs[at + 3], beliefs[at + 4] = p00, p01, p11
    fit[3], fit[10] = a3, g3


def run_smoother(learner: Learner, start: int, end: int) -> None:
    """Li et al., eq. 28: smooth beliefs `start` down to `end` + 1 in place, and add up eq. 35."""
    a0, a1, a2, a3, a4, a5, a6, g0, g1, g2, g3, g4, g5, g6, q00, q01, q11, _ = learner.trial
    keep_air, keep_gap = 1 - a1, 1 + g0
    beliefs, terms, sums = learner.beliefs, learner.terms, learner.sums
    at = (start + 1) * BELIEF
    air, gap = beliefs[at], beliefs[at + 1]
    s00, s01, s11 = beliefs[at + 2], beliefs[at + 3], beliefs[at + 4]
    v00 = v01 = v11 = c00 = c01 = c10 = c11 = w00 = w01 = w11 = 0.0
    for index in range(start, end, -1):
        slot = (learner.first + index + 1) % RING
        if learner.readings[slot] != MISSING:
            miss = learner.readings[slot] / PER_C - air
            learner.sensor_sum += miss * miss + s00
            learner.seen += 1
        at -= BELIEF
        x0, x1 = beliefs[at], beliefs[at + 1]
        p00, p01, p11 = beliefs[at + 2], beliefs[at + 3], beliefs[at + 4]

        # The filter's prediction again, which would take too much memory to keep.
        outdoor, sun = learner.outdoors[slot] / PER_C, learner.suns[slot] / PER_KW_M2
        d0 = air - x0 - (a0 * x1 + a1 * (outdoor - x0) + a2 * sun + a3)
        d1 = gap - x1 - (g0 * x1 + g1 * (outdoor - x0) + g2 * sun + g3)
        cooling = heating = derating = 0.0
        if learner.duties[slot]:
            duty = learner.duties[slot] / PER_DUTY
            cooling, heating = max(duty, 0.0), max(-duty, 0.0)
            derating = abs(duty) * lift_of(learner, slot)
            d0 -= a4 * cooling + a5 * heating + a6 * derating
            d1 -= g4 * cooling + g5 * heating + g6 * derating
        m00, m01 = keep_air * p00 + a0 * p01, keep_air * p01 + a0 * p11
        m10, m11 = keep_gap * p01 - g1 * p00, keep_gap * p11 - g1 * p01
        n00 = keep_air * m00 + a0 * m01 + q00
        n01 = keep_gap * m01 - g1 * m00 + q01
        n11 = keep_gap * m11 - g1 * m10 + q11

        # With G the prediction's precision, r = G (smoothed - predicted) for the mean and
        # N = G (smoothed - predicted) G for the covariance.
        scale = 1 / max(n00 * n11 - n01 * n01, 1e-20)
        i00, i01, i11 = n11 * scale, -n01 * scale, n00 * scale
        r0, r1 = i00 * d0 + i01 * d1, i01 * d0 + i11 * d1
        s00, s01, s11 = s00 - n00, s01 - n01, s11 - n11
        t00, t01 = i00 * s00 + i01 * s01, i00 * s01 + i01 * s11
        n00, n01 = t00 * i00 + t01 * i01, t00 * i01 + t01 * i11
        n11 = (i01 * s00 + i11 * s01) * i01 + (i01 * s01 + i11 * s11) * i11
        t00, t01 = n00 * m00 + n01 * m10, n00 * m01 + n01 * m11
        t10, t11 = n01 * m00 + n11 * m10, n01 * m01 + n11 * m11
        air, gap = x0 + m00 * r0 + m10 * r1, x1 + m01 * r0 + m11 * r1
        s00 = p00 + m00 * t00 + m10 * t10
        s01 = p01 + m00 * t01 + m10 * t11
        s11 = p11 + m01 * t01 + m11 * t11
        beliefs[at], beliefs[at + 1] = air, gap
        beliefs[at + 2], beliefs[at + 3], beliefs[at + 4] = s00, s01, s11

        v00, v01, v11 = v00 + s00, v01 + s01, v11 + s11
        c00, c01, c10, c11 = c00 + t00, c01 + t01, c10 + t10, c11 + t11
        w00, w01, w11 = w00 + n00, w01 + n01, w11 + n11
        terms[0], terms[1], terms[2], terms[3] = gap, outdoor - air, sun, 1.0
        terms[4], terms[5], terms[6], terms[7], terms[8] = cooling, heating, derating, r0, r1
        for row in range(COLUMNS):
            term = terms[row]
            if term:
                for column in range(row, COLUMNS):
                    sums[row * COLUMNS + column] += term * terms[column]

    # What the means leave out of the expected products. The envelope's term falls as the air rises.
    sums[0] += v11
    sums[1] -= v01
    sums[10] += v00
    sums[7] += c01
    sums[8] += c11
    sums[16] -= c00
    sums[17] -= c10
    sums[70] += w00
    sums[71] += w01
    sums[80] += w11


def lift_of(learner: Learner, slot: int) -> float:
    return (learner.outdoors[slot] / PER_C - MILD_C) / 10
