"""How much ε a fleet needs, and how much a collector allows unless its operator says otherwise."""

from collections.abc import Collection
from functools import lru_cache
from math import sqrt

import numpy as np

DAY_S = 86_400
USUAL_UNIT_KW = 16.0
_ROUND_EPSILON, _FULL_COHORT = 0.22, 500
"""The most for a cohort of this size or more. A smaller one gets more, in proportion."""
_HOMES, _ROUNDS_S = (_FULL_COHORT, 2000), (10, 4)
"""A day allows it in rounds this long. Regulation's are short, and need a large cohort."""
_LEAST, _MOST = 0.05, 1.0


@lru_cache
def allowed(homes: int) -> tuple[float, float]:
    """In a round and in a day, for a cohort of this many."""
    epsilon = _ROUND_EPSILON * max(_FULL_COHORT / max(homes, 1), 1)
    round_s = float(np.interp(homes, _HOMES, _ROUNDS_S))
    return min(epsilon, _MOST), min(epsilon / round_s, _MOST / _ROUNDS_S[1]) * DAY_S


def needed(
    home_epsilon: float, cohorts: Collection[int], homes: int, round_s: int, unit_kw: float
) -> float:
    """For a round. `home_epsilon` is what the program needs of ε times the number of homes.

    `cohorts` has the number enrolled in each, and `homes` how many of them all are there.
    """
    larger = max(unit_kw / USUAL_UNIT_KW, 1)
    wanted = larger * max(home_epsilon * sqrt(len(cohorts)) / max(homes, 1), _LEAST)
    limits = (min(most, in_day * round_s / DAY_S) for most, in_day in map(allowed, set(cohorts)))
    return min(wanted, _MOST, *limits)
