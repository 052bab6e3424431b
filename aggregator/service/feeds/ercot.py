"""Day-ahead and real-time prices from ERCOT's public API."""

import csv
import io
import json
from datetime import datetime, timedelta
from math import inf
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from aggregator.inputs.tables.replies import ercot_records
from aggregator.service.config import Inputs
from aggregator.service.config.feeds import ErcotFeed
from aggregator.service.feeds.source import FeedError, Source, Wanted, expecting
from aggregator.service.web_requests import Reply, request

_MARKET = ZoneInfo("America/Chicago")
_CLIENT = "fec253ea-0d06-4272-a5e6-b478baeecd70"
"""ERCOT publishes it, and it is the same for every user."""
_REPORTS = {
    "prices": "np4-190-cd/dam_stlmnt_pnt_prices",
    "realtime": "np6-905-cd/spp_node_zone_hub",
}
_TOKEN_S = 3300
"""It lasts an hour."""
_PAGE, _MOST_PAGES = 1000, 12
"""Both reports together then stay under the limit of 30 calls a minute."""


class Ercot(Source):
    publication = _MARKET, 13.5
    first_retry_s = 300
    """ERCOT's terms allow three polls for each quarter of an hour's prices."""
    throttled_s = 300

    def __init__(self, feed: ErcotFeed) -> None:
        super().__init__()
        self.inputs = Inputs(node=feed.node)
        self._feed, self._token, self._signed_in_s = feed, "", -inf

    def fetch(self, wanted: Wanted) -> list[bytes]:
        today, since = (
            datetime.fromtimestamp(at_s, _MARKET).date() for at_s in (wanted.now_s, wanted.since_s)
        )
        # Just after midnight, the latest real-time prices are yesterday's.
        latest = datetime.fromtimestamp(wanted.now_s - 3600, _MARKET).date()
        query = {
            "deliveryDateFrom": min(since, latest),
            "deliveryDateTo": today + timedelta(wanted.kind == "prices"),
            "settlementPoint": self._feed.node,
            "size": _PAGE,
        }
        rows = []
        with expecting("ERCOT's report"):
            for page in range(1, _MOST_PAGES + 1):
                reply = self._call(wanted, query | {"page": page})
                report = json.loads(self.good(reply, wanted.now_s))
                rows += ercot_records(report)
                if page >= report["_meta"]["totalPages"]:
                    return [_as_csv(rows)] if rows else []
        raise FeedError(f"The report has more than {_MOST_PAGES} pages. Check the feed's node.")

    def _call(self, wanted: Wanted, query: dict[str, object]) -> Reply:
        url = f"{self._feed.base_url.rstrip('/')}/{_REPORTS[wanted.kind]}"
        if fresh := not 0 <= wanted.now_s - self._signed_in_s < _TOKEN_S:
            self._sign_in(wanted.now_s)
        key = self.secret(self._feed.subscription_key)
        headers = {"Authorization": f"Bearer {self._token}", "Ocp-Apim-Subscription-Key": key}
        reply = self.get(url, query, headers)
        if reply.status == 401 and not fresh:
            self._signed_in_s = -inf
            return self._call(wanted, query)
        if reply.status == 403:
            self.good(reply, wanted.now_s, "ERCOT refuses addresses outside the United States")
        return reply

    def _sign_in(self, now_s: float) -> None:
        form = {
            "grant_type": "password",
            "username": self.secret(self._feed.username),
            "password": self.secret(self._feed.password),
            "response_type": "id_token",
            "client_id": _CLIENT,
            "scope": f"openid {_CLIENT} offline_access",
        }
        reply = request(self._feed.login_url, body=urlencode(form).encode())
        self._token = self.hide("token", json.loads(self.good(reply, now_s))["id_token"].strip())
        self._signed_in_s = now_s


def _as_csv(rows: list[dict[str, object]]) -> bytes:
    """Under ERCOT's own headings, so that its reader places the hours, the repeated one too."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
