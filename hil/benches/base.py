"""What every bench offers, and how the lab sets up a thermostat."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from aggregator.models.homes import TWO_NODE_SWING_C, Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from hil.plant.houses import Plant
from hil.plant.stock import Stock
from shared.wire import Signal

COHORT = 1


class Bench(Protocol):
    plant: Plant

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        """Run a step for each row (outdoor °C, sun W/m²) of `weather`, the first with a round.

        Returns the fleet's true power at each step, and what the aggregator gets.
        """


class LabBench(Bench, Protocol):
    """A bench on which things can happen to single thermostats."""

    answered: NDArray[np.bool_]
    """Who reported in the last round."""

    def change(self, home: int, settings: dict[str, Any]) -> None:
        """Set all of the occupant's settings."""

    def set_online(self, home: int, online: bool) -> None: ...

    def set_powered(self, home: int, powered: bool) -> None: ...


def thermostat_settings(homes: Homes, seed: int) -> dict[str, Floats]:
    """What an occupant and an installer would have entered in each home, and its random draws."""
    settings = {
        "setpoint_c": homes.setpoint_c,
        "tolerance_c": homes.tolerance_c,
        "swing_c": np.where(homes.two_node, TWO_NODE_SWING_C, homes.tolerance_c),
        "rated_kw": homes.rated_kw,
        "pace": np.random.default_rng([seed, 2]).random(len(homes)),
        "lot": np.random.default_rng([seed, 11]).random(len(homes)),
    }
    if isinstance(homes, Stock):
        settings |= {
            "rated_kw": homes.rated_kw * homes.nameplate_ratio,
            "opted_out": homes.opted_out,
        }
    return settings


def settings_of_each(homes: Homes, seed: int) -> list[dict[str, float]]:
    columns = thermostat_settings(homes, seed)
    return [
        {name: float(each[home]) for name, each in columns.items()} for home in range(len(homes))
    ]
