"""Uninterruptible loads (Alizadeh et al., eq. 33), and chains of them (section III-E).

The decisions are each task's starts so far. They never fall; they lie between the arrivals so far
and those whose slack has run out; and a task cannot be ahead of the end of the one before. The
load is the starts convolved with the pulse. All share one slack, so first come first served loses
nothing and the counts say all that there is to say.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from aggregator.analysis.appliances.cluster import Offer, Plasticity, lagged
from aggregator.analysis.appliances.dispatch import draw_starts, start_signal
from aggregator.models.series import Floats


@dataclass(frozen=True)
class Tasks:
    expected: Floats
    pulses_kw: tuple[Floats, ...]
    """For each task in turn, its power at each step once started."""
    slack: int
    """The steps that an appliance may wait in all, before and between its tasks."""

    @property
    def width(self) -> int:
        return len(self.pulses_kw)

    @cached_property
    def offsets(self) -> list[int]:
        """The steps from arrival to each task's start, and to the end, if nothing waits."""
        return [0, *np.cumsum([len(pulse) for pulse in self.pulses_kw]).tolist()]

    def plasticity(self, arrivals: Floats) -> Plasticity:
        arrived, offsets = arrivals[:, 0].cumsum(), self.offsets[:-1]
        rows, load_kw = self._matrices
        return Plasticity(
            np.stack([_delayed(arrived, at + self.slack) for at in offsets], axis=1).ravel(),
            np.stack([_delayed(arrived, at) for at in offsets], axis=1).ravel(),
            rows,
            np.zeros(rows.shape[0]),
            np.full(rows.shape[0], np.inf),
            load_kw,
            np.zeros(len(arrived)),
        )

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        steps, own = len(self.expected), np.eye(self.width)
        # Each step has a row for each task's rise, then one for each task's lead over the next.
        rows = lagged(steps, 0, np.r_[own, -own[1:]]) - lagged(steps, 1, np.r_[own, 0 * own[1:]])
        load_kw = lagged(steps, 0, 0 * own[:1])
        for task, pulse_kw in enumerate(self.pulses_kw):
            lead = np.r_[0 * own, own[:-1] * own[task]]
            rows += lagged(steps, len(pulse_kw), lead)
            for lag, rise_kw in enumerate(np.diff(pulse_kw, prepend=0, append=0)):
                if rise_kw:
                    load_kw += lagged(steps, lag, rise_kw * own[task : task + 1])
        return rows, load_kw

    def as_tank(self) -> "Tasks":
        """All the energy in one step, which with fractions of appliances is any shape at all."""
        whole_kw = np.concatenate(self.pulses_kw).sum(keepdims=True)
        return replace(self, pulses_kw=(whole_kw,), slack=self.slack + self.offsets[-1] - 1)

    def queued(self, task: int, arrivals: Floats, done: Floats) -> Floats:
        """Those that may start a task in the next step or already have, by step of arrival."""
        arrived: Floats = arrivals[: len(done) + 1, 0].cumsum()
        if task == 0:
            return arrived
        return arrived.clip(max=_count(done, task - 1, len(self.pulses_kw[task - 1])))

    def offers(self, arrivals: Floats, done: Floats) -> tuple[Floats, list[Offer]]:
        least, offers, own = np.empty(self.width), [], np.eye(self.width)
        for task in range(self.width):
            queued, waits = self.queued(task, arrivals, done), self.offsets[task] + self.slack
            least[task] = max(_count(done, task, 1), _delayed(queued, waits)[-1])
            waiting = np.diff(np.maximum(queued, least[task]), prepend=least[task])
            offers += [Offer(at + waits, waiting[at] * own[task]) for at in waiting.nonzero()[0]]
        return least, offers

    def crowd(self, arrivals: Floats, random: np.random.Generator) -> "TaskCrowd":
        return TaskCrowd(self, arrivals, random)


class TaskCrowd:
    def __init__(self, cluster: Tasks, arrivals: Floats, random: np.random.Generator) -> None:
        self._cluster, self._arrivals, self._random = cluster, arrivals, random
        self.arrived = np.repeat(np.arange(len(arrivals)), arrivals[:, 0].astype(int))
        self.started = np.full((cluster.width, len(self.arrived)), np.inf)
        """The step in which each appliance (column) started each task."""

    def obey(self, wanted: Floats, done: Floats) -> Floats:
        now, ready_at = len(done), self.arrived.astype(np.float64)
        for task, pulse_kw in enumerate(self._cluster.pulses_kw):
            queued = self._cluster.queued(task, self._arrivals, done)
            # Whole appliances, so that a solver's rounding cannot leave one past its deadline.
            signal = start_signal(queued, _count(done, task, 1), round(wanted[task]))
            waiting = np.flatnonzero((ready_at <= now) & np.isinf(self.started[task]))
            starting = draw_starts(signal, self.arrived[waiting], self._random)
            self.started[task, waiting[starting]] = now
            ready_at = self.started[task] + len(pulse_kw)
        return np.asarray(np.isfinite(self.started).sum(axis=1), np.float64)

    def late(self) -> int:
        last_start = self.arrived + self._cluster.slack + self._cluster.offsets[-2]
        return int((self.started[-1] > last_start).sum())


def _delayed(counts: Floats, steps: int) -> Floats:
    return np.concatenate([np.zeros(steps), counts])[: len(counts)]


def _count(done: Floats, task: int, steps_ago: int) -> float:
    return float(done[-steps_ago, task]) if steps_ago <= len(done) else 0.0
