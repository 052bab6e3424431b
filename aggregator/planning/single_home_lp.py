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

from aggregator.compiling import compiled
from aggregator.models.series import Floats

_RESCALE_BELOW = 1e-100
_ONE = np.uint64(1)
"""With unsigned indices numba leaves out its test for negative ones."""


@compiled(nogil=True, error_model="numpy")
def solve_homes(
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
    # The candidates are order[first:last], cheapest first, and can grow either way.
    # Sizes are in °C over `scale`, which decays in their stead.
    order = np.empty(2 * steps + 1, np.uint32)
    key, size, whole_size = np.empty(steps), np.empty(steps), np.empty(steps)

    for home in range(len(decay)):
        keep = decay[home]
        full_c = (1 - keep) * drop_c[home]
        kw = rated_kw[home]
        first = last = np.uint64(steps)
        scale = per_scale = 1.0
        per_keep = 1 / keep
        warmest_c = start_c[home]
        open_c = 0.0

        for k in range(steps):
            rest_c = outdoor_c[k] + gain_c[home] + sun_c_per_w_m2[home] * solar_w_m2[k]
            warmest_c = keep * warmest_c + (1 - keep) * rest_c
            open_c = keep * open_c + full_c
            scale *= keep
            per_scale *= per_keep
            if scale < _RESCALE_BELOW:
                for i in order[first:last]:
                    key[i] *= per_scale
                    size[i] *= scale
                    whole_size[i] *= scale
                scale = per_scale = 1.0

            new_key = price[k] * scale
            if first == last or new_key <= key[order[(first + last) >> _ONE]]:
                first -= _ONE
                at = first
                while at + _ONE < last and key[order[at + _ONE]] < new_key:
                    order[at] = order[at + _ONE]
                    at += _ONE
            else:
                at = last
                last += _ONE
                while at > first and key[order[at - _ONE]] > new_key:
                    order[at] = order[at - _ONE]
                    at -= _ONE
            order[at], key[k] = k, new_key
            size[k] = whole_size[k] = full_c * per_scale

            excess = (warmest_c - high_c[home]) * per_scale
            while excess > 0 and first < last:
                cheapest = order[first]
                used = min(size[cheapest], excess)
                if used > 0:
                    power_kw[cheapest] += kw * used / whole_size[cheapest]
                excess -= used
                warmest_c -= used * scale
                open_c -= used * scale
                size[cheapest] -= used
                if size[cheapest] <= 0:
                    first += _ONE

            excess = (low_c[home] - (warmest_c - open_c)) * per_scale
            while excess > 0 and first < last:
                dearest = order[last - _ONE]
                dropped = min(size[dearest], excess)
                excess -= dropped
                open_c -= dropped * scale
                size[dearest] -= dropped
                if size[dearest] <= 0:
                    last -= _ONE

            if first == last:
                first = last = np.uint64(steps)
                open_c = 0.0

        for i in order[first:last]:
            if key[i] < 0 and size[i] > 0:
                power_kw[i] += kw * size[i] / whole_size[i]
    return power_kw
