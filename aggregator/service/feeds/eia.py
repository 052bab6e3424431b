"""A balancing authority's load and its day-ahead forecast, from the EIA's form 930."""

import json
from datetime import UTC, datetime

from aggregator.inputs.tables.replies import EIA_COLUMNS, eia_loads_mw
from aggregator.service.config.feeds import EiaFeed
from aggregator.service.feeds.source import FeedError, Source, Wanted, as_files, expecting

_PATH = "/v2/electricity/rto/region-data/data/"
_PAGE_ROWS, _MOST_PAGES = 5000, 4
_HISTORY_S, _REVISED_S = 366 * 86_400, 3 * 86_400
"""The first fetch has the longest season. Later ones have the days that may have been revised."""


class Eia(Source):
    def __init__(self, feed: EiaFeed) -> None:
        super().__init__()
        self._feed = feed

    def fetch(self, wanted: Wanted) -> list[bytes]:
        since_s = max(
            min(wanted.fetched_s or 0, wanted.now_s) - _REVISED_S, wanted.now_s - _HISTORY_S
        )
        rows = []
        with expecting("the EIA's load"):
            for page in range(_MOST_PAGES):
                rows += json.loads(self._page(since_s, page, wanted.now_s))["response"]["data"]
                if len(rows) < (page + 1) * _PAGE_ROWS:
                    break
            if any(row["respondent"] != self._feed.respondent for row in rows):
                raise FeedError(f"The reply is not for {self._feed.respondent}.")
            hours = {at_s: hour for (_, at_s), hour in sorted(eia_loads_mw(rows).items())}
        columns = {name: [hour[name] for hour in hours.values()] for name in EIA_COLUMNS.values()}
        return as_files(list(hours), columns)

    def _page(self, since_s: float, page: int, now_s: float) -> bytes:
        query = {
            "api_key": self.secret(self._feed.api_key),
            "frequency": "hourly",
            "data[0]": "value",
            "facets[respondent][]": self._feed.respondent,
            "facets[type][]": list(EIA_COLUMNS),
            "start": f"{datetime.fromtimestamp(since_s, UTC):%Y-%m-%dT%H}",
            **{f"sort[{at}][column]": name for at, name in enumerate(("period", "type"))},
            **{f"sort[{at}][direction]": "asc" for at in range(2)},
            "offset": page * _PAGE_ROWS,
            "length": _PAGE_ROWS,
        }
        return self.good(self.get(self._feed.base_url.rstrip("/") + _PATH, query), now_s)
