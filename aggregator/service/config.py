"""thermoflock.toml, and the terms of a program as it and the API give them."""

import difflib
import tomllib
from collections.abc import Mapping
from datetime import datetime, time, tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from aggregator.errors import InputError
from aggregator.inputs.zones import find_zone
from aggregator.programs.base import program_named
from aggregator.service.connection import parse_address
from aggregator.service.rounds import LONGEST_ROUND_S
from aggregator.tally.ledger import LEAST_EPSILON, MOST_EPSILON
from shared.programs import PROGRAMS

FILE = "thermoflock.toml"
_MOST_BYTES = 1 << 20
_MOST_KW = 1e9
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_Model = TypeVar("_Model", bound=BaseModel)


def _known_zone(text: str) -> str:
    if find_zone(text) is None:
        raise ValueError("this is not a time zone. Give a name such as America/Chicago")
    return text


def _host_and_port(text: str) -> str:
    parse_address(text)
    return text


_Zone = Annotated[str, AfterValidator(_known_zone)]
_ClockTime = Annotated[str, Field(pattern=r"^(([01][0-9]|2[0-3]):[0-5][0-9]|24:00)$")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Terms(Section):
    """A program with its settings. "none" leaves the thermostats to themselves."""

    program: str = "track"
    cap_kw: float | None = Field(default=None, ge=0, le=_MOST_KW)
    other_kw: float | None = Field(default=None, ge=-_MOST_KW, le=_MOST_KW)
    bid: Literal["full", "step", "ramp"] | None = None
    supply_slope: float | None = Field(default=None, ge=0, le=1e6)
    capacity_kw: float | None = Field(default=None, gt=0, le=_MOST_KW)

    @model_validator(mode="after")
    def _fit_the_program(self) -> Self:
        if self.program != "none" and self.program not in PROGRAMS:
            raise ValueError(f"program must be one of {', '.join(PROGRAMS)} or none")
        needs: tuple[str, ...] = ()
        takes: tuple[str, ...] = ()
        if self.program != "none":
            needs, takes = program_named(self.program).needs, program_named(self.program).takes
        for name in sorted(Terms.model_fields.keys() - {"program"}):
            given = getattr(self, name) is not None
            if name in needs and not given:
                raise ValueError(f"the {self.program} program needs {name}")
            if given and name not in needs + takes:
                raise ValueError(f"the {self.program} program has no use for {name}")
        return self

    def given(self) -> dict[str, Any]:
        return self.model_dump(include=set(Terms.model_fields), exclude_none=True)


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


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path}: it is over 1 MB, which no file of settings is.")
    try:
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        return tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML: {error}.") from None


def load_config(path: Path) -> Config:
    document = read_toml(path)
    for window in windows if isinstance(windows := document.get("schedule"), list) else []:
        for key in ("start", "end") if isinstance(window, dict) else ():
            if isinstance(window.get(key), time):  # TOML's own spelling, without quotes.
                window[key] = f"{window[key]:%H:%M}"
    return checked(Config, document, path)


def checked(model: type[_Model], document: object, path: Path | None = None) -> _Model:
    """The document as a model, or an InputError that names each wrong key."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        text = " ".join(map(_explain, error.errors()[:10]))
        raise InputError(f"{path}: {text}" if path else text) from None


def _explain(problem: Mapping[str, Any]) -> str:
    key = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]
    )
    text = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        keys = {name for model in _sections(Section) for name in model.model_fields}
        close = difflib.get_close_matches(problem["loc"][-1][:100], keys, 1)
        text = "there is no such key here"
        text += f". Did you mean {close[0]}?" if close and close[0] != problem["loc"][-1] else ""
    elif problem["type"] == "string_pattern_mismatch":
        text = 'give a time such as "14:30" or "09:00"'
    elif problem["type"] == "list_type":
        text = "this must be a list. Each entry of a list of tables is headed [[like this]]"
    return f"{key[1:100]}: {text}".removeprefix(": ") + "." * (not text.endswith("?"))


def _sections(model: type[Section]) -> list[type[Section]]:
    return [model, *(each for child in model.__subclasses__() for each in _sections(child))]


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
