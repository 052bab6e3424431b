"""What every bench offers, and how the lab sets up a thermostat."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from aggregator.models.homes import TWO_NODE_SWING_C, Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from device.control.state import HEAT
from hil.plant.heat_pumps import HeatPumps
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
    if isinstance(homes, HeatPumps):
        nameplate_ratio = settings["rated_kw"] / homes.rated_kw
        settings |= {
            "mode": np.full(len(homes), HEAT),
            "setpoint_c": homes.setpoint_c - homes.gap_c,
            # 0 is no changeover.
            "other_c": homes.setpoint_c * (homes.gap_c > 0),
            "compressor_heats": np.full(len(homes), True),
            "cool_kw": settings["rated_kw"],
            "heat_kw": homes.heat_kw * nameplate_ratio,
            "auxiliary_kw": homes.strips_kw,
        }
    return settings


def largest_kw(homes: Homes, seed: int) -> float:
    """The most that any of their thermostats can report."""
    settings = thermostat_settings(homes, seed)
    heating_kw = settings.get("heat_kw", 0) + settings.get("auxiliary_kw", 0)
    return float(np.maximum(settings["rated_kw"], heating_kw).max())


def setpoints_entered(homes: Homes, setpoint_c: float, gap_c: float) -> dict[str, Any]:
    """A house's setpoints, as its occupant's settings."""
    if not isinstance(homes, HeatPumps):
        return {"cool_c": float(setpoint_c)}
    heating = {"heat_c": float(setpoint_c - gap_c)}
    return heating | {"cool_c": float(setpoint_c), "auto": True} if gap_c else heating


def settings_of_each(homes: Homes, seed: int) -> list[dict[str, float]]:
    columns = thermostat_settings(homes, seed)
    return [
        {name: each[home].item() for name, each in columns.items()} for home in range(len(homes))
    ]
