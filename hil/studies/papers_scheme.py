"""The privacy scheme of Halder et al. 2017, section III-2, to run beside ours."""

import numpy as np

from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from hil.benches.simulated import SimulatedBench
from shared.programs import POWER
from shared.wire import MICRO, UNITS, Signal

REPORTING = 0.9
"""The probability p with which a home reports."""


def papers_reports(
    power_kw: Floats, rated_kw: float, homes: int, epsilon: float, random: np.random.Generator
) -> Floats:
    """Each home adds a one-sided Gamma share, and sends the result in the clear."""
    shape, scale_kw = 1 / (REPORTING * homes), REPORTING * rated_kw / epsilon
    return power_kw + random.gamma(shape, scale_kw, len(power_kw))


class PapersBench(SimulatedBench):
    """Power is tallied as in the paper. Stored cooling, which the paper lacks, is tallied our
    way."""

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        power_kw, answers = super().run(time_s, weather, signal)
        if signal and answers[0].sums is not None:
            field, states = signal.fields[0], self.thermostats
            assert field.kind == POWER
            epsilon, rated_kw = field.micro_epsilon / MICRO, states["rated_kw"].max()
            reporting = self._random.random(len(states)) < REPORTING
            drawn_kw = (states["rated_kw"] * np.abs(states["running"]))[reporting]
            reports_kw = papers_reports(drawn_kw, rated_kw, len(states), epsilon, self._random)
            total_kw = reports_kw.mean() * len(states) - self._random.exponential(
                rated_kw / epsilon
            )
            answers[0].sums[0] = round(total_kw * UNITS)
        return power_kw, answers
