"""Fetch each configured feed when it is due, back off when it fails, and say when it has."""

import logging
import random
import tempfile
from collections.abc import Callable
from datetime import datetime, timedelta
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.table import quote
from aggregator.inputs.tables.zones import day_span, show_time
from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts
from aggregator.service.config.feeds import Feed
from aggregator.service.feeds.any_url import AnyUrl
from aggregator.service.feeds.content import NOUNS, Content
from aggregator.service.feeds.eia import Eia
from aggregator.service.feeds.entsoe import Entsoe
from aggregator.service.feeds.ercot import Ercot
from aggregator.service.feeds.nws import Nws
from aggregator.service.feeds.open_meteo import OpenMeteo
from aggregator.service.feeds.plausibility import believable
from aggregator.service.feeds.source import HOUR_S, FeedError, Source, Wanted
from aggregator.service.feeds.stored import Feeds
from aggregator.storage.series_table import Kind

_log = logging.getLogger(__name__)

_SOURCES: dict[str, Callable[[Any], Source]] = {
    "open-meteo": OpenMeteo,
    "nws": Nws,
    "entsoe": Entsoe,
    "ercot": Ercot,
    "eia": Eia,
    "url": AnyUrl,
}
_DAY_S = 86_400
_BACK_FILL_S = 7 * _DAY_S
_LONGEST_RETRY_S, _LONGEST_ASKED_WAIT_S = 1800, 6 * HOUR_S
_ALERT_AFTER_S = 1800
"""The services fail now and then, and are back at the next try."""
_LATE_PRICES_S, _STALE_LOAD_S = 3 * HOUR_S, 6 * HOUR_S


class FeedState(NamedTuple):
    """Of one kind of input from one feed."""

    name: str
    kind: str
    standing_by: bool
    fetched_s: float | None
    due_s: float
    error: str | None


class _Poll:
    def __init__(self, name: str, source: Source, kind: str) -> None:
        self.name, self.source, self.kind = name, source, kind
        self.fetched_s: float | None = None
        self.requested = False
        """Whether an operator has asked for it. No other field is set by another thread."""
        self.earliest_s = 0.0
        """Before this, not even an operator's request is sent to the source."""
        self.reset(standing_by=False)

    @property
    def next_s(self) -> float:
        return min(self.due_s, self.earliest_s) if self.requested else self.due_s

    def reset(self, *, standing_by: bool) -> None:
        self.standing_by, self.due_s = standing_by, 0.0
        self.error: str | None = None
        self.failures, self.alert_from_s = 0, inf

    def succeeded(self, now_s: float, due_s: float) -> None:
        self.reset(standing_by=False)
        self.fetched_s, self.due_s = now_s, due_s

    def failed(self, now_s: float, error: FeedError) -> None:
        """A feed that has not worked since the start is probably set up wrongly."""
        at_once = error.lasting or self.fetched_s is None
        self.alert_from_s = min(self.alert_from_s, now_s + (0 if at_once else _ALERT_AFTER_S))
        wait_s = min(self.source.first_retry_s * 2 ** min(self.failures, 10), _LONGEST_RETRY_S)
        wait_s = max(wait_s * random.uniform(1, 1.2), min(error.wait_s, _LONGEST_ASKED_WAIT_S))
        self.due_s, self.failures = now_s + wait_s, self.failures + 1
        if not error.lasting:
            # An operator can mend a setting, but not the source's wish to be left alone.
            self.earliest_s = max(self.earliest_s, now_s + min(error.wait_s, _LONGEST_ASKED_WAIT_S))
        self.error = self.source.without_secrets(str(error)[:600])


class Fetcher:
    """Of two feeds that give one kind of input, the later stands by until the earlier fails."""

    def __init__(self, feeds: Feeds, clock: Clock, alerts: Alerts) -> None:
        self._feeds, self._clock, self._alerts = feeds, clock, alerts
        self._configured: list[Feed] = []
        self._polls: list[_Poll] = []

    def states(self) -> list[FeedState]:
        return [
            FeedState(
                each.name, each.kind, each.standing_by, each.fetched_s, each.next_s, each.error
            )
            for each in self._polls
        ]

    def fetch_now(self, name: str) -> None:
        """Make a feed due at the next turn, or as soon as its source may be asked again.

        Any thread may call it. What stands by goes on doing so.
        """
        if not (polls := [each for each in self._polls if each.name == name]):
            raise InputError(f"there is no feed named {quote(name)}.")
        for poll in polls:
            poll.requested = not poll.standing_by

    def do(self) -> None:
        self._follow_config()
        served = set()
        for poll in self._polls:
            if poll.standing_by != (poll.kind in served):
                poll.reset(standing_by=not poll.standing_by)
            # Nothing is due more than a day ahead, unless the clock was stepped back.
            if not (poll.standing_by or 0 < poll.next_s - self._clock.now_s() < 2 * _DAY_S):
                self._try(poll)
            if not poll.standing_by and poll.alert_from_s > self._clock.now_s():
                served.add(poll.kind)
        self._alerts.set_all("feed ", self._troubles())

    def _troubles(self) -> dict[str, str]:
        """One for each feed, however many of its kinds fail."""
        failing: dict[str, list[_Poll]] = {}
        for poll in self._polls:
            failing.setdefault(poll.name, []).extend([poll] if poll.error else [])
        raised, now_s = self._alerts.active(), self._clock.now_s()
        return {
            name: f"The feed {name} gives no {' or '.join(NOUNS[each.kind] for each in polls)}. "
            f"{polls[0].error} What it last gave stays in use, and it is tried again."
            for name, polls in failing.items()
            if any(each.alert_from_s <= now_s or f"feed {name}" in raised for each in polls)
        }

    def _follow_config(self) -> None:
        if (configured := self._feeds.config.feeds) == self._configured:
            return
        names, polls = [feed.name or feed.source for feed in configured], list[_Poll]()
        for number, (name, feed) in enumerate(zip(names, configured, strict=True), 1):
            source, own = (
                _SOURCES[feed.source](feed),
                f"{name} {number}" if names.count(name) > 1 else name,
            )
            polls += [_Poll(own, source, kind) for kind in sorted(set(feed.kinds))]
        self._configured, self._polls = configured, polls

    def _try(self, poll: _Poll) -> None:
        now_s = self._clock.now_s()
        poll.requested, poll.earliest_s = False, now_s + poll.source.first_retry_s
        try:
            poll.succeeded(now_s, self._fetch(poll, now_s))
        except (InputError, RunError, OSError) as error:
            poll.failed(now_s, error if isinstance(error, FeedError) else FeedError(str(error)))
        except Exception as error:
            # Its text and its traceback could hold a token.
            poll.failed(now_s, FeedError(f"Its reply caused a {type(error).__name__}."))
        fields = {"feed": poll.name, "kind": poll.kind, "error": poll.error}
        _log.log(
            logging.WARNING if poll.error else logging.DEBUG, "fetch", extra={"fields": fields}
        )

    def _fetch(self, poll: _Poll, now_s: float) -> float:
        """Returns when it is next due."""
        source, kind = poll.source, poll.kind
        feeds, zone = self._feeds, self._feeds.config.zone
        priced: Kind = "realtime" if kind == "realtime" else "prices"
        since_s = feeds.first_gap_s(priced, now_s - _BACK_FILL_S)
        files, until_s = source.fetch(Wanted(kind, now_s, since_s, zone, poll.fetched_s)), -inf
        for file in files:
            content = believable(self._read(source, kind, file), feeds.known, now_s, zone)
            feeds.store_news(content, keeping_corrections=True)
            until_s = max(until_s, content.own[1].end_s.max(initial=-inf))
        if until_s == -inf:
            raise FeedError("The reply has no values.")
        stale_s = {"prices": 0, "realtime": source.realtime_stale_s, "load": _STALE_LOAD_S}
        if until_s <= now_s - stale_s.get(kind, inf):
            raise FeedError(f"The reply is stale: it ends at {show_time(until_s, zone)}.")
        if kind == "prices" and source.publication:
            return _next_publication_s(source, until_s, now_s)
        return now_s + max(source.every_s(kind), min(source.fresh_for_s, _LONGEST_ASKED_WAIT_S))

    def _read(self, source: Source, kind: str, file: bytes) -> Content:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "reply")).write_bytes(file)
            try:
                return self._feeds.read(kind, path, source.inputs or self._feeds.config.inputs)
            except InputError as error:
                raise FeedError(str(error).replace(str(path), "The reply")) from None


def _next_publication_s(source: Source, until_s: float, now_s: float) -> float:
    """When to look for prices beyond `until_s`. A FeedError if they are overdue."""
    assert source.publication
    zone, hour = source.publication
    today = datetime.fromtimestamp(now_s, zone).date()
    has_tomorrow = until_s >= day_span(today, 2, zone)[1]
    midnight = datetime.combine(today + timedelta(int(has_tomorrow)), datetime.min.time(), zone)
    expected_s = (midnight + timedelta(hours=hour)).timestamp()
    if now_s > expected_s + _LATE_PRICES_S:
        raise FeedError(f"Tomorrow's were expected at {show_time(expected_s, zone)}.", lasting=True)
    return max(expected_s, now_s + source.every_s("prices"))
