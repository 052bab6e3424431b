"""Any address that gives a file which the readers know."""

import re
from datetime import date, datetime, timedelta
from math import inf
from urllib.parse import urlsplit

from aggregator.service.config.feeds import UrlFeed
from aggregator.service.config.values import check_url, reveal
from aggregator.service.feeds.source import HOUR_S, Source, Wanted

_DAY = re.compile(r"\{day(?::([^{}]*))?\}")
_DAYS_AHEAD = {"prices": (0, 1), "realtime": (-1, 0)}


class AnyUrl(Source):
    inputs = None
    realtime_stale_s = 72 * HOUR_S
    """Some markets publish them a day or two late."""
    most_values = inf
    """Its reply goes to the readers as it is, and they have their own limits."""

    def __init__(self, feed: UrlFeed) -> None:
        super().__init__()
        self._feed = feed

    def every_s(self, kind: str) -> float:
        return 60 * self._feed.every_minutes

    def fetch(self, wanted: Wanted) -> list[bytes]:
        parts = urlsplit(url := check_url(reveal(self._feed.url)))
        self.hide("address", f"{parts.password} {parts.path}?{parts.query}")
        headers = {name: self.secret(value) for name, value in self._feed.headers.items()}
        today = datetime.fromtimestamp(wanted.now_s, wanted.zone).date()
        days = _DAYS_AHEAD.get(wanted.kind, (0,)) if _DAY.search(url) else (0,)
        replies = [self.get(_dated(url, today + timedelta(ahead)), None, headers) for ahead in days]
        # The later of two days may not be published yet.
        if replies[1:] and replies[1].status in (403, 404):
            replies.pop()
        return [self.good(reply, wanted.now_s, "") for reply in replies]


def _dated(url: str, day: date) -> str:
    return _DAY.sub(lambda found: day.strftime(found[1] or "%Y-%m-%d"), url)
