"""The keys of thermoflock.toml, and how it is read."""

from datetime import date, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import (
    AfterValidator,
    Field,
)

from aggregator.inputs.documents import Section, checked, or_auto, read_toml
from aggregator.inputs.tables.zones import find_zone
from aggregator.models.feeders import MOST_FEEDERS, FeederCap
from aggregator.mqtt.connection import parse_address
from aggregator.programs.terms import Terms
from aggregator.service.config.alerts import AlertSettings
from aggregator.service.config.dashboard import Dashboard as Dashboard
from aggregator.service.config.events import EventSettings, OpenAdr, PeakSettings
from aggregator.service.config.feeders import FeederSettings
from aggregator.service.config.feeds import Feed
from aggregator.service.config.values import ClockTime
from aggregator.tally.privacy_ledger import LEAST_EPSILON, MOST_EPSILON
from aggregator.tally.rounds import LONGEST_ROUND_S, Privacy

FILE = "thermoflock.toml"
_NO_SETTINGS = FeederSettings()
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def _known_zone(text: str) -> str:
    if find_zone(text) is None:
        raise ValueError("this is not a time zone. Give a name such as America/Chicago")
    return text


def _host_and_port(text: str) -> str:
    parse_address(text)
    return text


_Zone = Annotated[str, AfterValidator(_known_zone)]


class _Usual(Terms):
    """What runs while no order and no window is in force."""

    program: Literal["track"] = "track"


class Window(Terms):
    """Terms for some hours of each day. One that ends before it starts runs past midnight."""

    start: ClockTime = "00:00"
    end: ClockTime = "24:00"
    days: list[Weekday] = list(get_args(Weekday))

    def covers(self, moment: datetime) -> bool:
        clock, weekday = f"{moment:%H:%M}", moment.weekday()
        if self.start < self.end:
            inside = self.start <= clock < self.end
        else:
            inside, weekday = not self.end <= clock < self.start, weekday - (clock < self.end)
        return inside and get_args(Weekday)[weekday] in self.days

    def when(self) -> str:
        days = "daily" if set(self.days) == set(get_args(Weekday)) else ", ".join(self.days).title()
        return f"{self.start} to {self.end}, {days or 'on no day'}"


class Fleet(Section):
    houses: Literal["first-order", "two-node"] = "two-node"
    largest_unit_kw: float = Field(default=16, ge=1, le=256)
    epsilon: Annotated[
        Annotated[float, Field(ge=LEAST_EPSILON, le=MOST_EPSILON)] | Literal["auto"],
        or_auto(f"from {LEAST_EPSILON:g} to {MOST_EPSILON:g}"),
    ] = 1.0
    round_s: int | None = Field(default=None, ge=1, le=LONGEST_ROUND_S)
    ideal_units: bool = False
    """Whether air conditioners draw their nameplates in any weather, as only simulated ones do."""

    @property
    def most_epsilon(self) -> float:
        return Privacy.of(self.epsilon).epsilon


class Broker(Section):
    addresses: list[Annotated[str, AfterValidator(_host_and_port)]] = []
    """With none, the embedded broker runs."""
    reload_command: list[str] = []
    """Makes the operator's own broker read its settings again."""


class Collectors(Section):
    elsewhere: list[int] = []


class Inputs(Section):
    node: str | None = None
    station: str | None = None
    unit: Literal["C", "F", "K"] | None = None
    weather_timezone: _Zone | None = None
    price_timezone: _Zone | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_column: str | None = None
    value_column: str | None = None
    node_column: str | None = None
    only: str | None = None
    price_unit: Literal["MWh", "kWh", "cents"] | None = None
    stamps: Literal["start", "end"] | None = None
    repeats_omitted: bool = False
    hourly: bool = False
    weather_time_column: str | None = None
    weather_value_column: str | None = None
    weather_node_column: str | None = None
    weather_only: str | None = None


class Retention(Section):
    round_days: int = Field(default=14, ge=2, le=3660)
    history_days: int = Field(default=400, ge=2, le=36_600)


class Market(Section):
    gate_closure: ClockTime = "24:00"
    """On the day before delivery."""
    interval_minutes: Literal[5, 15, 30, 60] = 60
    currency: str | None = Field(default=None, min_length=1, max_length=5)
    tariff: float | str | None = None
    """What members pay: a price per kWh, or a URDB file from the fleet's folder."""


class Backups(Section):
    folder: str = Field(min_length=1)
    """A relative path begins at the fleet's folder."""
    at: ClockTime = "03:30"
    keep: int = Field(default=7, ge=1, le=1000)


class Config(Section):
    version: Literal[1]
    timezone: _Zone
    fleet: Fleet = Fleet()
    broker: Broker = Broker()
    collectors: Collectors = Collectors()
    inputs: Inputs = Inputs()
    dashboard: Dashboard = Dashboard()
    retention: Retention = Retention()
    track: _Usual = _Usual()
    schedule: list[Window] = []
    market: Market = Market()
    feeds: list[Feed] = Field(default=[], max_length=20)
    alerts: AlertSettings = AlertSettings()
    backups: Backups | None = None
    events: EventSettings = EventSettings()
    openadr: OpenAdr | None = None
    peaks: PeakSettings | None = None
    feeders: dict[str, FeederSettings] = Field(default={}, max_length=MOST_FEEDERS)

    @property
    def zone(self) -> tzinfo:
        zone = find_zone(self.timezone)
        assert zone is not None
        return zone

    def settings_of(self, feeder: str) -> FeederSettings:
        """Whatever the case of its name."""
        folded = feeder.casefold()
        alike = (each for name, each in self.feeders.items() if name.casefold() == folded)
        return (feeder and (self.feeders.get(feeder) or next(alike, None))) or _NO_SETTINGS

    def cap_of(self, feeder: str) -> FeederCap | None:
        own = self.settings_of(feeder)
        return FeederCap(own.cap_kw, own.other_kw) if own.cap_kw else None

    def tallies_bands(self, split: bool) -> bool:
        apart = split or bool(self.collectors.elsewhere)
        return not apart if self.events.tally_bands is None else self.events.tally_bands

    def instant_s(self, day: date, clock: str) -> float:
        """The Unix time at which the market's clocks show this on that day."""
        since_midnight = timedelta(hours=int(clock[:2]), minutes=int(clock[3:]))
        return (datetime.combine(day, time(), self.zone) + since_midnight).timestamp()


def load_config(path: Path) -> Config:
    return checked(Config, _with_times_as_text(read_toml(path)), path)


def _with_times_as_text(value: object) -> object:
    """TOML has a spelling of its own for a time of day, without quotes."""
    if isinstance(value, dict):
        return {key: _with_times_as_text(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_with_times_as_text, value))
    return f"{value:%H:%M}" if isinstance(value, time) else value


def first_config(timezone: str) -> str:
    return f"""\
version = 1
# The market's zone: where days begin, and the clock of the schedule.
timezone = "{timezone}"

[fleet]
houses = "two-node"   # The model that the planner starts from. Tallies then calibrate it.
largest_unit_kw = 16  # Reports are clipped to this, and the noise grows with it.
epsilon = "auto"      # For each round: what the program needs, up to 1. Or a number.

[track]
objective = "total"   # Steer only when that pays for the comfort, the starts and the bills.

[inputs]
# node = "HB_HOUSTON"  # For price files with several nodes.
# weather_timezone = "UTC"  # For forecasts whose times have no offset.

[dashboard]
host = "127.0.0.1"
port = 8080

[broker]
# addresses = ["broker.example:8883"]  # In place of the embedded broker.

[market]
# gate_closure = "10:00"  # When tomorrow's purchase is fixed. Midnight unless given.
# tariff = 0.12           # What members pay: a price per kWh, or a URDB file.
# interval_minutes = 60   # Of the purchase's download.

# Call events for the grid's peaks. It needs the grid's load: see docs/peaks.md.
# [peaks]
# rule = "ercot-4cp"
# charge = 50  # Per kW and year.

# A feeder's cap goes in a table of its own: see docs/feeders.md.

[alerts]
# webhook = "env:ALERT_WEBHOOK"  # A secret is itself, "env:NAME" or "file:PATH".

# [backups]
# folder = "/backups"

# Nothing is fetched until a feed is given. docs/feeds.md has the others.
# [[feeds]]
# source = "nws"
# latitude = 29.76
# longitude = -95.37
# contact = "operator@example.org"

# Outside every window the fleet runs the track program, as [track] sets it.
# [[schedule]]
# start = "14:00"
# end = "19:00"
# program = "market"
# cap_kw = 3000
"""
