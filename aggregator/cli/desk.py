"""The homes and the day of one-minute steps from which the planning desk's commands start."""

from aggregator.cli.inputs import Inputs
from aggregator.cli.options import choose_homes
from aggregator.cli.output import note
from aggregator.errors import InputError
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Conditions

MAX_DESK_HOMES = 100_000


def planned_homes(homes: str, houses: str | None, seed: int) -> Homes:
    fleet = choose_homes(homes, houses, "first-order", seed)
    if len(fleet) > MAX_DESK_HOMES:
        raise InputError(f"{len(fleet):,} homes are too many. Give at most {MAX_DESK_HOMES:,}.")
    if fleet.two_node.any():
        note("a two-node house is planned as one node, with the capacity of air and mass together.")
    return fleet


def day_by_minute(inputs: Inputs) -> tuple[Conditions, Horizon]:
    day = inputs.conditions()
    return day, Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, 60)
