"""The simulated bench, with homes that drop out and a split fleet's fixed blocks."""

import numpy as np
from numpy.typing import NDArray

from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment
from shared.wire import Signal

DROPOUTS = 0.05


class SplitBench(SimulatedBench):
    def __init__(self, experiment: Experiment, block_homes: int) -> None:
        super().__init__(experiment.homes, experiment.program, experiment.step_s, experiment.seed)
        self._blocks = np.arange(len(experiment.homes)) // block_homes

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        self.online = self._random.random(len(self.online)) >= DROPOUTS
        return super().run(time_s, weather, signal)

    def counted(self) -> NDArray[np.bool_]:
        return np.asarray(np.bincount(self._blocks, ~self.answered)[self._blocks] == 0)
