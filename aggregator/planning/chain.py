"""The least-cost cooling of one first-order home, solved exactly in one forward pass.

The home is a chain: T[k+1] = decay T[k] + (1 - decay) (rest_c[k] - drop_c u[k]), with duties u
in [0, 1] and T inside the band. Every step so far that is not yet decided is a candidate, able to
lower the present temperature by some amount at some price per degree. All candidates decay alike,
so their order by price never changes. When the room would get too warm the cheapest are
committed; when all of them together would make it too cold the dearest are discarded. What is
left at the end is used only if its price is negative.

A room that no duty can bring into its band gets the nearest temperature that it can reach, so
there is always a plan, and it is the LP's whenever the LP has one.
"""

import numpy as np
from numba import njit

from aggregator.series import Floats

_RESCALE_BELOW = 1e-100


@njit(cache=True)
def solve_chains(
    decay: Floats,
    drop_c: Floats,
    gain_c: Floats,
    sun_c_per_w_m2: Floats,
    low_c: Floats,
    high_c: Floats,
    start_c: Floats,
    rated_kw: Floats,
    outdoor_c: Floats,
    solar_w_m2: Floats,
    price: Floats,
) -> Floats:
    """The summed power at each step. The first eight arrays have an entry a home."""
    steps = len(price)
    power_kw = np.zeros(steps)
    # Candidates lie in [first, last), cheapest first, and can grow either way from the middle.
    # Sizes are in °C over `scale`, which decays in their stead.
    key = np.empty(2 * steps + 1)
    size = np.empty(2 * steps + 1)
    step_of = np.empty(2 * steps + 1, np.int64)
    whole_size = np.empty(steps)

    for home in range(len(decay)):
        keep = decay[home]
        full_c = (1 - keep) * drop_c[home]
        kw = rated_kw[home]
        first = last = steps
        scale = 1.0
        warmest_c = start_c[home]
        open_c = 0.0

        for k in range(steps):
            rest_c = outdoor_c[k] + gain_c[home] + sun_c_per_w_m2[home] * solar_w_m2[k]
            warmest_c = keep * warmest_c + (1 - keep) * rest_c
            open_c = keep * open_c + full_c
            scale *= keep
            if scale < _RESCALE_BELOW:
                for i in range(first, last):
                    key[i] /= scale
                    size[i] *= scale
                    whole_size[step_of[i]] *= scale
                scale = 1.0

            new_key = price[k] * scale
            if first == last or new_key <= key[(first + last) // 2]:
                first -= 1
                at = first
                while at + 1 < last and key[at + 1] < new_key:
                    key[at], size[at], step_of[at] = key[at + 1], size[at + 1], step_of[at + 1]
                    at += 1
            else:
                at = last
                last += 1
                while at > first and key[at - 1] > new_key:
                    key[at], size[at], step_of[at] = key[at - 1], size[at - 1], step_of[at - 1]
                    at -= 1
            key[at], size[at], step_of[at] = new_key, full_c / scale, k
            whole_size[k] = size[at]

            excess = (warmest_c - high_c[home]) / scale
            while excess > 0 and first < last:
                used = min(size[first], excess)
                if used > 0:
                    power_kw[step_of[first]] += kw * used / whole_size[step_of[first]]
                excess -= used
                warmest_c -= used * scale
                open_c -= used * scale
                size[first] -= used
                if size[first] <= 0:
                    first += 1

            excess = (low_c[home] - (warmest_c - open_c)) / scale
            while excess > 0 and first < last:
                dropped = min(size[last - 1], excess)
                excess -= dropped
                open_c -= dropped * scale
                size[last - 1] -= dropped
                if size[last - 1] <= 0:
                    last -= 1

            if first == last:
                first = last = steps
                open_c = 0.0

        for i in range(first, last):
            if key[i] < 0 and size[i] > 0:
                power_kw[step_of[i]] += kw * size[i] / whole_size[step_of[i]]
    return power_kw
