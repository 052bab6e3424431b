"""The simulated and the virtual bench run one firmware, and so must decide alike."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from aggregator.service.broker import EmbeddedBroker
from hil.benches.micropython import MicroPythonUnit
from hil.benches.simulated import SimulatedBench
from hil.benches.virtual import VirtualBench
from hil.experiment import run_experiment
from hil.figures import figures
from hil.studies.base import usual_experiment
from hil.synthetic_day import synthetic_day
from tests.brokers import Mosquitto


class Twins:
    """Gives each signal to both benches, and compares their relays after every round."""

    def __init__(self, virtual, simulated):
        self.virtual, self.simulated, self.plant = virtual, simulated, virtual.plant
        self.misses = []

    def run(self, time_s, weather, signal):
        power_kw, answers = self.virtual.run(time_s, weather, signal)
        twin_kw, twin_answers = self.simulated.run(time_s, weather, signal)
        assert power_kw.tolist() == pytest.approx(twin_kw.tolist())
        assert self.plant.houses["air_c"].tolist() == self.simulated.plant.houses["air_c"].tolist()
        self.misses.append(
            (answers[0].sums[0] - twin_answers[0].sums[0]) / signal.fields[0].noise_scale()
        )
        return power_kw, answers


def short(program, homes, minutes):
    experiment = usual_experiment(program, synthetic_day(), homes)
    start_s = experiment.start_s + 15 * 3600
    return replace(experiment, start_s=start_s, end_s=start_s + 60 * minutes)


def test_the_two_benches_decide_alike_and_their_tallies_differ_only_by_noise(micropython):
    experiment = replace(short("track", 20, 150), round_s=30)
    with VirtualBench(experiment, [MicroPythonUnit] * 3) as virtual:
        twins = Twins(virtual, SimulatedBench(experiment.homes, "track", 10, 0))
        found = figures(run_experiment(experiment, twins))
    assert found["cost"] < 0.9 * found["baseline_cost"], "the signals did steer"
    # Two independent Laplace draws, each of variance 2.
    assert abs(np.mean(twins.misses)) < 0.5
    assert np.var(twins.misses) == pytest.approx(4, rel=0.5)


@pytest.mark.parametrize(
    ("program", "broker"),
    [("regulate", "embedded"), ("price", "mosquitto"), ("market", "embedded")],
)
def test_the_learning_programs_steer_real_firmware_through_a_real_broker(
    program, broker, request, micropython
):
    start = (
        EmbeddedBroker
        if broker == "embedded"
        else partial(Mosquitto, request.getfixturevalue(broker))
    )
    experiment = short(program, 20, 30)
    # So few homes need a large ε, and a large offer, for a response to stand out.
    terms = {"cap_kw": 55.0} if program == "market" else {**experiment.terms, "capacity_kw": 30.0}
    privacy = replace(experiment.privacy, epsilon=50)
    experiment = replace(experiment, round_s=10, privacy=privacy, terms=terms)
    with VirtualBench(experiment, [MicroPythonUnit], start) as bench:
        outcome = run_experiment(experiment, bench)
        assert not bench.collector.collector.refused
        assert sum(
            unit.home.firmware.member.learned() is not None for unit in bench.units[1:]
        ) == 19 * (program != "price")
    found = figures(outcome)
    assert found["failed_rounds"] == 0
    assert min(found["shortest_on_s"], found["shortest_off_s"]) >= 300
    if program == "market":
        assert outcome.power_kw.mean() < 0.93 * outcome.baseline_kw.mean()
    else:
        assert np.corrcoef(outcome.reference_kw, outcome.power_kw)[0, 1] > 0.4
