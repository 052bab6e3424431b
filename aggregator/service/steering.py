"""Choose the program for each round, and say why if the fleet has to be released."""

from math import isnan, nan

from aggregator.models.populations import sample_homes
from aggregator.planning.outlook import Now
from aggregator.programs.base import Program
from aggregator.programs.measure_only import MeasureOnly
from aggregator.programs.settings import Setup
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config
from aggregator.service.feeds import Feeds
from aggregator.service.recorder import Recorder
from aggregator.storage.store import Store, read_value
from shared.programs import PROGRAMS

_UNSTEERED = "so the fleet is not steered. Put a file in inbox/{}, or upload one."


class Steering:
    def __init__(self, config: Config, store: Store, feeds: Feeds, alerts: Alerts) -> None:
        self.setup = Setup(
            sample_homes(config.fleet.houses),
            feeds.outlook,
            config.fleet.largest_unit_kw,
            regulation=feeds.regulation,
        )
        self.program: Program = MeasureOnly(self.setup)
        self._feeds, self._alerts, self._houses = feeds, alerts, config.fleet.houses
        self._memories = {name: read_value(store, self._key(name)) for name in PROGRAMS}
        self._time_s = 0

    def choose(self, terms: Terms, time_s: int, round_s: int) -> tuple[Now, bool]:
        """Set `program`. Returns the round's weather, and whether there is enough to steer by."""
        feeds, setup = self._feeds, self.setup
        setup.outlook = feeds.outlook
        setup.settings = terms.given_settings()
        # After a step of the clock the program's timers are wrong, so it is started again.
        stepped, self._time_s = not 0 < time_s - self._time_s < 3600, time_s

        has_weather = feeds.outdoor.known_until(time_s) > time_s
        self._alerts.set(
            "forecast",
            None if has_weather else "No forecast covers now, " + _UNSTEERED.format("forecast"),
        )
        if not has_weather:
            self.program = MeasureOnly(setup)
            return Now(time_s, round_s, nan, 0.0), False

        kind = terms.kind
        if stepped or type(self.program) is not kind:
            self.program = kind(setup)
            if kept := self._memories[kind.name]:
                self.program.recall(kept[1:], abs(time_s - kept[0]))
        priced = kind.regulates or not terms.steers or feeds.prices.known_until(time_s) > time_s
        self._alerts.set(
            "prices", None if priced else "No price covers now, " + _UNSTEERED.format("prices")
        )
        stale = kind.regulates and isnan(feeds.regulation(time_s))
        self._alerts.set(
            "signal",
            "The regulation signal is stale, so the fleet holds its basepoint." if stale else None,
        )
        weather = setup.outlook.forecast
        now = Now(
            time_s,
            round_s,
            float(weather.outdoor_c.at(time_s)),
            float(weather.solar_w_m2.at(time_s)),
        )
        return now, priced and terms.steers

    def remember(self, journal: Recorder) -> None:
        if memory := self.program.memory():
            kept = self._memories[self.program.name] = [self._time_s, *memory]
            journal.remember(self._key(self.program.name), kept)

    def start_afresh(self) -> None:
        """After a program has failed: neither it nor its memory is used again."""
        self._memories[self.program.name] = None
        self.program = MeasureOnly(self.setup)

    def _key(self, program: str) -> str:
        return f"memory 1 of {program} for {self._houses} houses"
