"""The prices, weather and regulation signal that the service runs on."""

import json
import logging
import sqlite3
import threading
from collections.abc import Mapping
from functools import cached_property
from math import isfinite, nan
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.zones import show_time
from aggregator.models.clock import Clock
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.feeder import FRESH_S, Reading
from aggregator.programs.basepoint import STALE_S
from aggregator.service.config import Config, Inputs
from aggregator.service.feeds import options
from aggregator.service.feeds.content import NOUNS, Content, read_content
from aggregator.service.feeds.corrections import keep_corrections, outside_corrections
from aggregator.service.feeds.plausibility import (
    IN_USE,
    Doubt,
    could_be_same,
    currency_doubts,
    doubts_about,
)
from aggregator.service.known_inputs import KINDS, NOTHING, KnownInputs
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import CURRENCY, write_value
from aggregator.storage.series_table import Intervals, Kind, read_intervals, write_intervals
from aggregator.storage.store import Store, read_value
from aggregator.storage.transaction import Transaction

_log = logging.getLogger(__name__)
_UPLOAD_DOUBTS = "upload doubts 1"

FILE_KINDS = ("prices", "forecast", "realtime", "signal", "observations", "load")
_DAY_S = 86_400
_BESIDE_A_FEED = {
    False: "A feed gives the {} too, and will replace these values when it has their times.",
    True: "A feed gives the {} too. Where these replace earlier ones they stay. The feed will "
    "replace any others when it has their times.",
}


class Feeds(KnownInputs):
    def __init__(self, store: Store, config: Config, clock: Clock) -> None:
        super().__init__()
        self.config = config
        self.refused_signals = 0
        self.changes = 0
        """Counts up whenever prices, a forecast or the grid's load are stored."""
        self._store, self._clock = store, clock
        self._signal, self._live = NOTHING, (0.0, nan)
        self._loading = threading.Lock()

    @property
    def currency(self) -> str:
        return currency_of(self._store, self.config)

    def now_s(self) -> float:
        return self._clock.now_s()

    def load(self) -> None:
        """Bring the days around now from the store into memory."""
        # One at a time, or a slow thread would put what it read back over something newer.
        with self._loading:
            now_s = self._clock.now_s()
            span = now_s - _DAY_S, now_s + 3 * _DAY_S
            with self._store.reading() as database:
                database.execute("BEGIN")
                known = {kind: read_intervals(database, kind, *span) for kind in KINDS}
                self._signal = read_intervals(database, "signal", now_s - 60, now_s + 3600)
            self.replace(known, now_s, self.config.zone)

    def ingest(
        self, kind: str, path: Path, who: str, parameters: Mapping[str, str] | None = None
    ) -> tuple[str, list[str]]:
        """Store a file's values, or raise InputError and change nothing.

        `parameters` are an upload's. Returns what it covers, and the warnings and notes. Values in
        doubt are stored too, since an upload is how an operator overrules the checks.
        """
        content = self.read(kind, path, self.config.inputs, parameters)
        doubts = self.doubts(content)
        covers, notes = self.store_file(kind, path, content, who)
        text = " ".join([f"{path.name}, from {who}:", *(f"{doubt.text}." for doubt in doubts)])
        until_s = max((float(doubt.until_s) for doubt in doubts), default=0)
        if doubts or kind in self._upload_doubts:
            self._upload_doubts = self._upload_doubts | {kind: (text, until_s)}
            with self._store.writing() as change:
                write_value(change, _UPLOAD_DOUBTS, self._upload_doubts)
        return covers, [f"{doubt.text}. {IN_USE}" for doubt in doubts] + notes

    @cached_property
    def _upload_doubts(self) -> dict[str, tuple[str, float]]:
        return read_value(self._store, _UPLOAD_DOUBTS) or {}

    def upload_doubts(self) -> dict[str, str]:
        """About the last upload of each kind, while its values are not past."""
        advice = "It is in use. Upload the right file, or the same again if it is right."
        kinds, now_s = self._upload_doubts.items(), self._clock.now_s()
        return {kind: f"{text} {advice}" for kind, (text, until_s) in kinds if until_s > now_s}

    def doubts(self, content: Content) -> list[Doubt]:
        """By the checks that every input passes, against what the store has now."""
        self.load()
        found = doubts_about(content, self.known, self._clock.now_s(), self.config.zone)
        return found + currency_doubts(content, self.config.market.currency)

    def store_file(
        self, kind: str, path: Path, content: Content, who: str
    ) -> tuple[str, list[str]]:
        """Returns what it covers, and the notes."""
        (series, own), now_s, notes = content.own, self._clock.now_s(), list(content.notes)
        covers = " to ".join(
            show_time(at_s, self.config.zone) for at_s in (own.start_s[0], own.end_s[-1])
        )
        is_fetched = any(kind in feed.kinds for feed in self.config.feeds)
        with self._store.writing() as change:
            with self._store.reading() as database:
                corrects = is_fetched and keep_corrections(database, change, series, own, now_s)
            self._write(change, content, f"{path}: its")
            note_action(change, now_s, who, f"gave {kind} for {covers}: {path.name}")
        if is_fetched:
            notes.append(_BESIDE_A_FEED[corrects].format(NOUNS[kind]))
        _log.info("input", extra={"fields": {"kind": kind, "covers": covers, "notes": notes}})
        self._take_up(content)
        return covers, notes

    def store_news(self, content: Content, keeping_corrections: bool = False) -> None:
        """Store only what differs from the store, since a feed mostly repeats itself."""

        def news() -> Content:
            series = content.series
            with self._store.reading() as database:
                if keeping_corrections:
                    series = {k: outside_corrections(database, k, new) for k, new in series.items()}
                series = {kind: _news(database, kind, new) for kind, new in series.items()}
            return content._replace(series={k: new for k, new in series.items() if len(new.values)})

        if news().series:
            with self._store.writing() as change:
                # Again under the lock, since a file may have been stored in between.
                self._write(change, stored := news(), "The reply's")
            self._take_up(stored)

    def _write(self, database: Transaction, content: Content, whose: str) -> None:
        if content.currency:
            earlier = read_value(self._store, CURRENCY)
            if not (self.config.market.currency or could_be_same(content.currency, earlier)):
                raise InputError(
                    f"{whose} prices are in {content.currency}, but the fleet's are in {earlier}. "
                    "Convert them. To change the fleet's currency, set market.currency: earlier "
                    "prices and costs are then shown in it too, unconverted."
                )
            write_value(database, CURRENCY, content.currency)
        for kind, intervals in content.series.items():
            write_intervals(database, kind, intervals)

    def first_gap_s(self, kind: Kind, since_s: float) -> float:
        with self._store.reading() as database:
            known = read_intervals(database, kind, since_s, self._clock.now_s() + 3 * _DAY_S)
        return known.known_until(since_s)

    def _take_up(self, content: Content) -> None:
        self.load()
        self.changes += bool(content.series.keys() & {"prices", "outdoor", "load", "load forecast"})

    def take_signal(self, message: bytes, retained: bool) -> None:
        """One value of the grid's signal, from MQTT."""
        try:
            body = json.loads(message) if len(message) < 200 and not retained else {}
            time_s, signal = float(body["time"]), float(body["signal"])
            good = body["version"] == 1 and isfinite(time_s) and -1 <= signal <= 1
        except (ValueError, TypeError, KeyError, OverflowError):
            good = False
        now_s = self._clock.now_s()
        # A value older than the one held is refused, unless the clock was stepped back in between.
        if good and abs(now_s - time_s) < STALE_S and not time_s < self._live[0] < now_s + STALE_S:
            self._live = time_s, signal
        else:
            self.refused_signals += 1

    def take_reading(
        self, power_kw: float, time_s: float | None, feeder: str = WHOLE_FLEET
    ) -> None:
        """One reading of the feeder's meter, taken now unless a time is given."""
        now_s = self._clock.now_s()
        time_s = now_s if time_s is None else time_s
        if abs(now_s - time_s) > FRESH_S:
            raise InputError(
                f"time: it is {abs(now_s - time_s):,.0f} s from the service's clock. A reading is "
                f"of use for {FRESH_S} s. Give Unix time in seconds, or leave it out."
            )
        # One that was overtaken on its way is dropped, unless the clock was stepped back between.
        if not time_s < self.reading_of(feeder).time_s < now_s + FRESH_S:
            self.set_reading(feeder, Reading(time_s, power_kw))

    def regulation(self, time_s: int) -> float:
        """The live signal while it is fresh, else a file's, else NaN."""
        heard_s, signal = self._live
        if abs(time_s - heard_s) < STALE_S:
            return signal
        return self._signal.value_at(time_s)

    def read(
        self, kind: str, path: Path, given: Inputs, parameters: Mapping[str, str] | None = None
    ) -> Content:
        notes: list[str] = []
        zone = self.config.zone
        if parameters is None:
            choices = options.configured(kind, given, zone, notes.append)
        else:
            choices = options.uploaded(kind, given, zone, notes.append, parameters)
        return read_content(kind, path, choices, zone, notes)


def currency_of(store: Store, config: Config) -> str:
    """A symbol or a code, or empty if neither the configuration nor any file has named one."""
    return config.market.currency or read_value(store, CURRENCY) or ""


def _news(database: sqlite3.Connection, kind: Kind, new: Intervals) -> Intervals:
    """From the first row that differs from the store to the last."""
    if not len(new.values):
        return new
    old = read_intervals(database, kind, new.start_s[0], new.end_s[-1])
    differs = (old.at(new.start_s) != new.values) | (old.at(new.end_s - 1) != new.values)
    return new.where(np.maximum.accumulate(differs) & np.maximum.accumulate(differs[::-1])[::-1])
