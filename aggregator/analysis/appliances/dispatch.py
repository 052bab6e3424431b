"""The anonymous dispatch of Alizadeh et al., eq. 39 to 42: a broadcast that names nobody.

The aggregator's side takes counts and gives a broadcast. The appliances' side takes the broadcast
and each one's own state, and is written over arrays only so that a simulation is quick.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.models.series import Floats

Ints = NDArray[np.int64]


def move_probabilities(moves: Floats) -> Floats:
    """Eq. 39, from the numbers that are to go from each state (row) to each state (column).

    With the two columns off and on, and a row for each temperature, this is eq. 40.
    """
    occupancy = moves.sum(axis=1, keepdims=True)
    return np.asarray(moves / np.where(occupancy > 0, occupancy, 1))


def draw_moves(probabilities: Floats, states: Ints, random: np.random.Generator) -> Ints:
    """The column that each appliance picks from its own state's row."""
    draws, picked = random.random(len(states)), np.empty_like(states)
    for state in np.unique(states):
        own, ladder = states == state, probabilities[state].cumsum()
        picked[own] = ladder.searchsorted(draws[own] * ladder[-1], "right")
    return picked


class StartSignal(NamedTuple):
    """All that arrived before `epoch` start, and those that arrived in it with `probability`."""

    epoch: int
    probability: float


def start_signal(queued: Floats, started: float, wanted: float) -> StartSignal:
    """Eq. 41 and 42, to bring the starts so far up to `wanted`, first come first served.

    `queued` counts those that are ready or have started, by arrival up to each step.
    """
    wanted = min(wanted, queued[-1])
    if wanted <= started:
        return StartSignal(0, 0.0)
    epoch = int(queued.searchsorted(wanted))
    served = max(started, queued[epoch - 1] if epoch else 0)
    return StartSignal(epoch, float((wanted - served) / (queued[epoch] - served)))


def draw_starts(
    signal: StartSignal, arrived: Ints, random: np.random.Generator
) -> NDArray[np.bool_]:
    """Which of the waiting appliances start, given the step in which each arrived."""
    lucky = random.random(len(arrived)) < signal.probability
    return np.asarray((arrived < signal.epoch) | ((arrived == signal.epoch) & lucky))
