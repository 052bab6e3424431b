"""What every kind of cluster offers: its possible loads, as a linear program."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from aggregator.models.series import Floats


@dataclass(frozen=True)
class Plasticity:
    """The loads `load_kw @ x + fixed_kw`, for x and `rows @ x` within their bounds.

    Its size does not depend on the number of appliances. Decisions and rows are in order of time,
    with the same number at each step, and no row looks ahead of its own step.
    """

    low: Floats
    high: Floats
    rows: sparse.csr_array
    row_low: Floats
    row_high: Floats
    load_kw: sparse.csr_array
    fixed_kw: Floats

    def after(self, done: Floats) -> "Plasticity":
        """What is left once the first steps are decided. `done` has a row for each."""
        now, past = len(done), done.ravel()
        first, first_row = len(past), now * len(self.row_low) // len(self.fixed_kw)
        rows, load_kw = self.rows[first_row:], self.load_kw[now:]
        used = rows[:, :first] @ past
        return Plasticity(
            self.low[first:],
            self.high[first:],
            rows[:, first:],
            self.row_low[first_row:] - used,
            self.row_high[first_row:] - used,
            load_kw[:, first:],
            self.fixed_kw[now:] + load_kw[:, :first] @ past,
        )


class Offer(NamedTuple):
    """Load that may be taken in this step, in whole or in part, and need not be."""

    last_step: float
    """The latest step to which it could be put off."""
    change: Floats
    """What taking all of it adds to the step's decisions."""


class Crowd(Protocol):
    """Simulated appliances, each of which hears only its cluster's broadcast."""

    def obey(self, wanted: Floats, done: Floats) -> Floats:
        """Broadcast the next step's decisions, and tally what the appliances then did."""

    def late(self) -> int:
        """How many missed their deadline."""


class Cluster(Protocol):
    """`arrivals` has a row for each step and a column for each state in which one may arrive."""

    @property
    def expected(self) -> Floats:
        """The mean arrivals."""

    @property
    def width(self) -> int:
        """The number of decisions at each step."""

    def plasticity(self, arrivals: Floats) -> Plasticity: ...

    def as_tank(self) -> "Cluster":
        """With only its energy, arrivals and deadlines (eq. 49)."""

    def offers(self, arrivals: Floats, done: Floats) -> tuple[Floats, list[Offer]]:
        """The next step's decisions with the least load, and what may be added, in order."""

    def crowd(self, arrivals: Floats, random: np.random.Generator) -> Crowd: ...


def lagged(steps: int, lag: int, each_step: Floats) -> sparse.csr_array:
    """The matrix that applies `each_step` to the decisions of `lag` steps before."""
    if lag >= steps:
        return sparse.csr_array((steps * each_step.shape[0], steps * each_step.shape[1]))
    return sparse.kron(sparse.eye_array(steps, k=-lag), sparse.csr_array(each_step), format="csr")
