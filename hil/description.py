"""One run of the lab, as it is asked for: its homes, its days, its programs and its options."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import gcd
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aggregator.models.events import CONFIDENCE, CONTROL_SHARE, Event
from aggregator.models.homes import Homes
from aggregator.models.populations import POPULATIONS, sample_homes
from aggregator.models.series import Conditions, Weather
from aggregator.models.tariffs import Tariff
from aggregator.planning.feeder import NameplateBias
from aggregator.planning.outlook import Outlook
from aggregator.planning.peaks.calls import Caller
from aggregator.planning.peaks.load import GridLoad
from aggregator.programs.base import Program, program_named
from aggregator.programs.settings import MOST_KW, Setup, no_signal
from aggregator.programs.terms import DEFAULT_PROGRAM, Terms
from aggregator.service.config import Config, Fleet
from aggregator.tally.rounds import Privacy
from hil.benches.base import largest_kw
from hil.benches.simulated import SimulatedBench
from hil.briefing import Briefing, observe
from hil.plant.stock import Stock

DAY_S = 86_400
ROW_S = 10
NO_CAP_KW = MOST_KW / 2
"""A market whose only caps are its feeders' has one on the fleet that is beyond this."""
_UNIT_CLASSES_KW = (16, 32, 64, 128, 256)
"""The first is the service's default."""


class Switch(NamedTuple):
    time_s: int
    terms: Terms


@dataclass(frozen=True)
class Experiment:
    program: str
    homes: Homes
    conditions: Conditions
    forecast: Weather
    start_s: int
    end_s: int
    round_s: int
    privacy: Privacy
    seed: int
    terms: Mapping[str, Any] = field(default_factory=dict)
    """The program's settings, and `regulation` if any program of the run follows a signal."""
    warm_up_s: int = DAY_S
    lead_in_s: int = 0
    """More warm-up before that, with no rounds, and on the simulated bench whichever follows."""
    observations: bool = False
    """Whether the aggregator also gets hourly observations of the weather."""
    switches: Sequence[Switch] = ()
    """Changes of program, in order of time."""
    rivals: bool = False
    """Whether a plain setback and a pre-cooling timer are also run."""
    meter: bool = False
    """Whether the aggregator also gets the feeder's power, as it was a moment before each round."""
    unknown_kw: float = 0.0
    """The mean of a load on the feeder, beyond `other_kw`, of which the aggregator is not told."""
    events: Sequence[Event] = ()
    notice_s: int = 4 * 3600
    """The aggregator knows that events may come, and learns of each this long before."""
    control_share: float = CONTROL_SHARE
    tariff: Tariff | None = None
    """What the members pay."""
    event_band_c: float = 0.0
    """How much wider every occupant lets the band be in an event."""
    confidence: float = CONFIDENCE
    peaks: tuple[Caller, GridLoad] | None = None
    """With these, the aggregator calls events for the grid's peaks."""
    comparison: Homes | None = None
    """Homes that are never steered. With them, every home has a whole-house meter."""
    settled: NameplateBias | None = None
    """What the settlement of earlier events has handed to the aggregator."""
    feeders: Mapping[str, slice] = field(default_factory=dict)
    """Each one's rows of `homes`, if they are on feeders."""
    feeder_caps_kw: Mapping[str, float] = field(default_factory=dict)
    """On a feeder's enrolled homes."""
    event_feeders: Sequence[str] = ()
    """With none, events are on all."""
    given_order: NDArray[np.intp] | None = None
    """The rows of `homes` in the order in which they were given, if feeders have changed it."""

    @cached_property
    def first_terms(self) -> Terms:
        own = self.kind.settings.model.model_fields
        settings = {name: value for name, value in self.terms.items() if name in own}
        return Terms.model_construct(program=self.program, **settings)

    @property
    def home_feeders(self) -> list[str]:
        """Each home's, in the order in which they were given. Empty if there are no feeders."""
        names = [name for name, rows in self.feeders.items() for _ in range(rows.start, rows.stop)]
        return names if self.given_order is None else [names[row] for row in self.given_order]

    @property
    def all_terms(self) -> list[Terms]:
        return [self.first_terms, *(switch.terms for switch in self.switches)]

    def terms_at(self, time_s: int) -> Terms:
        passed = bisect_right(self.switches, time_s, key=lambda switch: switch.time_s)
        return self.switches[passed - 1].terms if passed else self.first_terms

    def steady_s(self, time_s: int) -> int:
        """How long it is until the next change of program, or the end."""
        later = bisect_right(self.switches, time_s, key=lambda switch: switch.time_s)
        return (self.switches[later].time_s if self.switches[later:] else self.end_s) - time_s

    def round_s_of(self, kind: type[Program]) -> int:
        """A `round_s` that is not the first program's own was chosen, and holds for them all."""
        return kind.round_s if self.round_s == self.kind.round_s else self.round_s

    @property
    def step_s(self) -> int:
        return gcd(ROW_S, *(self.round_s_of(terms.kind) for terms in self.all_terms))

    @property
    def houses(self) -> str:
        usual = "two-node" if self.homes.two_node.mean() > 0.5 else "first-order"
        return self.homes.population or usual

    @property
    def kind(self) -> type[Program]:
        return program_named(self.program)

    @property
    def cap_kw(self) -> float | None:
        """What the settings leave for the fleet, if any program of the run caps it."""
        caps_kw = (terms.settings.fleet_cap_kw() for terms in self.all_terms)
        return next((kw for kw in caps_kw if kw is not None and kw < NO_CAP_KW), None)

    def led_in(self) -> SimulatedBench:
        """The homes as they are when the warm-up begins. No signal has reached them."""
        bench = SimulatedBench(self.homes, DEFAULT_PROGRAM, self.step_s, self.seed)
        bench.plant.zone, bench.feeders = self.conditions.zone, list(self.feeders.values())
        if self.lead_in_s:
            end_s = self.start_s - self.warm_up_s
            time_s = np.arange(end_s - self.lead_in_s, end_s, self.step_s)
            bench.run(int(time_s[0]), self.conditions.weather.table(time_s), None)
        return bench

    def config(self) -> Config:
        """The service's defaults, but for what an operator would know without seeing a home.

        That is the name of a population that the planner has, whether its units are ideal, and a
        unit too large for the default.
        """
        most_kw = largest_kw(self.homes, self.seed)
        known: dict[str, Any] = {
            "largest_unit_kw": next(
                (kw for kw in _UNIT_CLASSES_KW if kw >= most_kw), _UNIT_CLASSES_KW[-1]
            )
        }
        # Only the stock's air conditioners follow the weather.
        known["ideal_units"] = not isinstance(self.homes, Stock)
        if self.homes.population in POPULATIONS:
            known["houses"] = self.homes.population
        return Config(version=1, timezone="UTC", fleet=Fleet(**known))

    def briefing(self) -> Briefing:
        conditions, span = self.conditions, (self.start_s - self.warm_up_s, self.end_s)
        return Briefing(
            conditions.price_per_mwh,
            self.forecast,
            observe(conditions.weather, *span, self.seed) if self.observations else None,
            self.terms.get("regulation", no_signal),
            conditions.end_s,
            conditions.zone,
            # Yesterday's weather would tell the future if it reached further than a day.
            3 * DAY_S if self.forecast is conditions.weather else DAY_S,
        )

    def make_program(self) -> Program:
        """The first program, as the service would make it. A study may put in one of its own."""
        fleet = self.config().fleet
        outlook = Outlook(self.conditions.price_per_mwh, self.forecast, self.end_s)
        return self.kind(
            Setup(sample_homes(fleet.houses), outlook, fleet.largest_unit_kw, **self.terms)
        )
