"""What the round loop and a program say to each other."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from math import inf, nan
from typing import NamedTuple

from aggregator.planning.homes import Homes
from aggregator.planning.outlook import Now, Outlook
from aggregator.series import Floats


class Ask(NamedTuple):
    """A field to tally."""

    kind: int
    slots: int
    bound: float
    """The most that one home may add, over all the slots."""
    share: float
    """Its part of the round's ε. The shares of a round add up to at most 1."""


class Request(NamedTuple):
    """A program's part of a signal. With no values the fleet is released and only reports."""

    values: tuple[float, ...]
    asks: tuple[Ask, ...]


@dataclass(frozen=True, slots=True)
class Tally:
    """All that a program learns from a round: noisy sums, and how many homes are in them."""

    sums: dict[int, Floats]
    noise: dict[int, float]
    """The standard deviation of each slot's noise."""
    count: int
    homes: int
    """How many are enrolled."""

    def mean(self, kind: int) -> Floats:
        return self.sums[kind] / self.count

    def total(self, kind: int) -> Floats:
        """For the whole fleet, taking the homes that did not report to be like those that did."""
        return self.sums[kind] * (self.homes / self.count)


@dataclass
class Setup:
    """What the operator gives a program. None of it is about a particular home."""

    sample: Homes
    """Homes of the kind that the fleet is thought to hold."""
    outlook: Outlook
    largest_kw: float
    """The largest unit admitted. Reports are clipped to it and the noise grows with it."""
    cap_kw: float = inf
    """`market`: what the feeder may carry, as a mean over five minutes."""
    other_kw: float = 0.0
    """`market`: the feeder's other load."""
    bid: str = "full"
    supply_slope: float = 0.0
    """`market`: how much the marginal cost per MWh rises for each kW bought."""
    capacity_kw: float = 0.0
    """`regulate` and `price`: how far a signal of 1 moves the load."""
    regulation: Callable[[int], float] = lambda time_s: nan
    """The grid's signal now, from -1 to 1, where positive cuts load. NaN if it is stale."""


class Display(NamedTuple):
    """The last tally of a program's own field, as bars for the dashboard."""

    title: str
    axis: str
    labels: list[str]
    kw: dict[str, list[float]]


class Program(ABC):
    """`aggregator/programs/NAME.py` holds one subclass, called `Name`."""

    name: str
    houses = "two-node"
    """The kind of house that a simulation uses unless told."""
    round_s = 10
    """The length of a round unless told."""
    needs: tuple[str, ...] = ()
    """The fields of `Setup` for which the operator has to give a value."""
    takes: tuple[str, ...] = ()
    """Those that the operator may give."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.reference_kw = nan
        """The power that the fleet is being steered to, if any."""
        self.basepoint_kw = nan
        self.price_per_mwh = nan
        """The price that the program sets, if it sets one."""
        self.congested = False
        """Whether a cap is holding the load down."""

    @abstractmethod
    def request(self, now: Now, steer: bool) -> Request:
        """The next signal. With `steer` false the program only listens."""

    @abstractmethod
    def take(self, tally: Tally) -> None:
        """The answer to the last request. A round that fails gives none."""

    def homes(self) -> Homes:
        """The sample, as far as the program has calibrated it."""
        return self.setup.sample

    def memory(self) -> list[float]:
        """What it would be sorry to lose in a restart."""
        return []

    def recall(self, memory: list[float], seconds_ago: float) -> None:  # noqa: B027
        """Before the first request: take up what `memory` gave."""

    def warning(self) -> str | None:
        """What the operator has asked for and is not getting."""
        return None

    def display(self) -> Display | None:
        return None


def program_named(name: str) -> type[Program]:
    found: type[Program] = getattr(import_module(f"aggregator.programs.{name}"), name.title())
    return found
