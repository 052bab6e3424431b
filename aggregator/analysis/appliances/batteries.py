"""Ideal, rate-limited and interruptible batteries (Alizadeh et al., eq. 13, 17 and 19).

The decisions are how many go from each level of charge to each other. Those that leave a level, or
stay in it, are those that came to it in the step before and those that have just arrived. The load
is the sum of the changes. The three kinds differ only in the changes that they allow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from aggregator.analysis.appliances.cluster import Offer, Plasticity, lagged
from aggregator.analysis.appliances.dispatch import Ints, draw_moves, move_probabilities
from aggregator.models.series import Floats


@dataclass(frozen=True)
class Batteries:
    expected: Floats
    start_levels: tuple[int, ...]
    """One for each column of the arrivals."""
    full: int
    """The top level. The lowest is 0."""
    level_kw: float
    """The power that raises a battery one level in one step."""
    most_up: int
    most_down: int
    """In levels a step."""
    needed: int
    deadline: int
    """The step before which all have the `needed` level, and from which they draw nothing."""

    @cached_property
    def moves(self) -> tuple[Ints, Ints]:
        """The level that each decision is from, and the level that it is to (eq. 16)."""
        levels = np.arange(self.full + 1)
        change = levels - levels[:, None]
        source, target = np.nonzero((change <= self.most_up) & (change >= -self.most_down))
        return source, target

    @property
    def width(self) -> int:
        return len(self.moves[0])

    def last_step(self, level: Ints) -> Floats:
        """The latest step in which a battery at that level can begin to charge."""
        steps = np.ceil((self.needed - level) / self.most_up)
        return np.where(steps > 0, self.deadline - steps, np.inf)

    @cached_property
    def _allowed(self) -> Floats:
        """For each step and move, 0 if it would miss the deadline, else infinity."""
        (source, target), step = self.moves, np.arange(len(self.expected))[:, None]
        in_time = np.where(step < self.deadline, step < self.last_step(target), source == target)
        return np.where(in_time, np.inf, 0)

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        (source, target), steps, own = self.moves, len(self.expected), np.eye(self.full + 1)
        rows = lagged(steps, 0, own[:, source]) - lagged(steps, 1, own[:, target])
        return rows, lagged(steps, 0, self.level_kw * (target - source)[None])

    def _by_level(self, arrivals: Floats) -> Floats:
        return np.asarray(arrivals @ np.eye(self.full + 1)[list(self.start_levels)])

    def plasticity(self, arrivals: Floats) -> Plasticity:
        (rows, load_kw), entering = self._matrices, self._by_level(arrivals).ravel()
        low, fixed_kw = np.zeros(self._allowed.size), np.zeros(len(arrivals))
        return Plasticity(low, self._allowed.ravel(), rows, entering, entering, load_kw, fixed_kw)

    def as_tank(self) -> "Batteries":
        return replace(self, most_up=self.full, most_down=self.full if self.most_down else 0)

    def offers(self, arrivals: Floats, done: Floats) -> tuple[Floats, list[Offer]]:
        (source, target), now = self.moves, len(done)
        occupancy = self._by_level(arrivals[now])
        if now:
            occupancy += np.bincount(target, done[-1])
        least, offers, last_step = np.zeros(self.width), [], self.last_step(target)
        for level in occupancy.nonzero()[0]:
            choices = np.flatnonzero((source == level) & (self._allowed[now] > 0))
            least[choices[0]] = occupancy[level]
            for lower, higher in pairwise(choices):
                change = np.zeros(self.width)
                change[[lower, higher]] = -occupancy[level], occupancy[level]
                offers.append(Offer(last_step[lower], change))
        return least, offers

    def crowd(self, arrivals: Floats, random: np.random.Generator) -> "BatteryCrowd":
        return BatteryCrowd(self, arrivals, random)


class BatteryCrowd:
    def __init__(self, cluster: Batteries, arrivals: Floats, random: np.random.Generator) -> None:
        self._cluster, self._arrivals, self._random = cluster, arrivals, random
        self.levels = np.zeros(0, np.int64)

    def obey(self, wanted: Floats, done: Floats) -> Floats:
        cluster, size = self._cluster, self._cluster.full + 1
        new = np.repeat(cluster.start_levels, self._arrivals[len(done)].astype(int))
        before, moves = np.concatenate([self.levels, new]), np.zeros((size, size))
        moves[cluster.moves] = wanted
        self.levels = draw_moves(move_probabilities(moves), before, self._random)
        moved = np.bincount(before * size + self.levels, minlength=size * size)
        return moved.reshape(size, size)[cluster.moves].astype(np.float64)

    def late(self) -> int:
        return int((self.levels < self._cluster.needed).sum())
