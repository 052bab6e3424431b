"""Compile, or load from the cache, all that a round may call. No round then waits for that."""

import numpy as np

from aggregator.models.populations import sample_homes
from aggregator.models.series import Series, Weather
from aggregator.models.tally import Tally
from aggregator.planning.outlook import Now, Outlook
from aggregator.programs.ability import ability_of
from aggregator.programs.base import program_named
from aggregator.programs.settings import Setup
from aggregator.programs.terms import DEFAULT_PROGRAM
from shared.programs import PERIOD_S, POWER, PROGRAMS

_START_S = 1_800_000_000


def warm_up() -> None:
    """It steers a made-up fleet for a quarter of an hour, so that the estimator calibrates once."""
    steady = Series(np.zeros(1), np.full(1, 30.0))
    outlook = Outlook(steady, Weather(steady, steady), _START_S + 6 * 3600)
    setup = Setup(sample_homes("two-node"), outlook, 16)
    program = program_named(DEFAULT_PROGRAM)(setup)
    for time_s in range(_START_S, _START_S + 4 * PERIOD_S, PERIOD_S):
        program.request(now := Now(time_s, PERIOD_S, 30.0, 30.0), steer=True)
        program.take(Tally({POWER: np.full(1, 200.0)}, {POWER: 20.0}, 100, 100))
    ability_of(setup.estimator, outlook, now, 0, outlook.end_s)
    for name in PROGRAMS:
        program_named(name).compile(setup)
