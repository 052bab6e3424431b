"""thermoflock.toml: the service's configuration."""

from datetime import datetime, time, tzinfo
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import (
    AfterValidator,
    Field,
)

from aggregator.inputs.documents import Section, checked, read_toml
from aggregator.inputs.tables.zones import find_zone
from aggregator.mqtt.connection import parse_address
from aggregator.programs.terms import Terms
from aggregator.tally.privacy_ledger import LEAST_EPSILON, MOST_EPSILON
from aggregator.tally.rounds import LONGEST_ROUND_S

FILE = "thermoflock.toml"
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def _known_zone(text: str) -> str:
    if find_zone(text) is None:
        raise ValueError("this is not a time zone. Give a name such as America/Chicago")
    return text


def _host_and_port(text: str) -> str:
    parse_address(text)
    return text


_Zone = Annotated[str, AfterValidator(_known_zone)]
_ClockTime = Annotated[str, Field(pattern=r"^(([01][0-9]|2[0-3]):[0-5][0-9]|24:00)$")]


class Window(Terms):
    """Terms for some hours of each day. One that ends before it starts runs past midnight."""

    start: _ClockTime = "00:00"
    end: _ClockTime = "24:00"
    days: list[Weekday] = list(get_args(Weekday))

    def covers(self, moment: datetime) -> bool:
        clock, weekday = f"{moment:%H:%M}", moment.weekday()
        if self.start < self.end:
            inside = self.start <= clock < self.end
        else:
            inside, weekday = not self.end <= clock < self.start, weekday - (clock < self.end)
        return inside and get_args(Weekday)[weekday] in self.days


class Fleet(Section):
    houses: Literal["first-order", "two-node"] = "two-node"
    largest_unit_kw: float = Field(default=16, ge=1, le=256)
    epsilon: float = Field(default=1, ge=LEAST_EPSILON, le=MOST_EPSILON)
    round_s: int | None = Field(default=None, ge=1, le=LONGEST_ROUND_S)


class Broker(Section):
    addresses: list[Annotated[str, AfterValidator(_host_and_port)]] = []
    """With none, the embedded broker runs."""


class Collectors(Section):
    elsewhere: list[int] = []


class Inputs(Section):
    node: str | None = None
    station: str | None = None
    unit: Literal["C", "F"] | None = None
    weather_timezone: _Zone | None = None
    date_order: Literal["dmy", "mdy"] | None = None


class Dashboard(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65_535)


class Retention(Section):
    round_days: int = Field(default=14, ge=2, le=3660)
    history_days: int = Field(default=400, ge=2, le=36_600)


class Config(Section):
    version: Literal[1]
    timezone: _Zone
    fleet: Fleet = Fleet()
    broker: Broker = Broker()
    collectors: Collectors = Collectors()
    inputs: Inputs = Inputs()
    dashboard: Dashboard = Dashboard()
    retention: Retention = Retention()
    schedule: list[Window] = []

    @property
    def zone(self) -> tzinfo:
        zone = find_zone(self.timezone)
        assert zone is not None
        return zone


def load_config(path: Path) -> Config:
    document = read_toml(path)
    for window in windows if isinstance(windows := document.get("schedule"), list) else []:
        for key in ("start", "end") if isinstance(window, dict) else ():
            if isinstance(window.get(key), time):  # TOML's own spelling, without quotes.
                window[key] = f"{window[key]:%H:%M}"
    return checked(Config, document, path)


def first_config(timezone: str) -> str:
    return f"""\
version = 1
# The market's zone: where days begin, and the clock of the schedule.
timezone = "{timezone}"

[fleet]
houses = "two-node"   # The model that the planner starts from. Tallies then calibrate it.
largest_unit_kw = 16  # Reports are clipped to this, and the noise grows with it.
epsilon = 1.0         # For each round. Devices refuse more than they were enrolled with.

[inputs]
# node = "HB_HOUSTON"  # For price files with several nodes.
# weather_timezone = "UTC"  # For forecasts whose times have no offset.

[dashboard]
host = "127.0.0.1"
port = 8080

[broker]
# addresses = ["broker.example:8883"]  # In place of the embedded broker.

# Outside every window the fleet runs the track program.
# [[schedule]]
# start = "14:00"
# end = "19:00"
# program = "market"
# cap_kw = 3000
"""
