"""Day-ahead prices from ENTSO-E's Transparency Platform."""

from datetime import UTC, datetime
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

from defusedxml.ElementTree import fromstring

from aggregator.inputs.tables.entsoe import AUCTION, day_ahead_prices
from aggregator.inputs.tables.zones import day_span
from aggregator.service.config.feeds import EntsoeFeed
from aggregator.service.feeds.source import FeedError, Source, Wanted, as_files, expecting

_MARKET = ZoneInfo("CET")
_TWO_AUCTIONS = ("10Y1001A1001A82H", "10YAT-APG------L")
"""Germany with Luxembourg, and Austria. The first auction is the coupled European one."""
_PAGE, _MOST_PAGES = 100, 5
_QUARTER_S = 900
_MOST_POINTS = 3000


class Entsoe(Source):
    publication = _MARKET, 13.0
    throttled_s = 660
    """Its ban lasts ten minutes."""

    def __init__(self, feed: EntsoeFeed) -> None:
        super().__init__()
        self._feed = feed

    def fetch(self, wanted: Wanted) -> list[bytes]:
        feed, today = self._feed, datetime.fromtimestamp(wanted.now_s, _MARKET).date()
        today_s, end_s = day_span(today, 2, _MARKET)
        since_s = min(wanted.since_s, today_s)
        query: dict[str, object] = {
            "securityToken": self.secret(feed.token),
            "documentType": "A44",
            "in_Domain": feed.area,
            "out_Domain": feed.area,
            "contract_MarketAgreement.type": "A01",
            "periodStart": f"{datetime.fromtimestamp(since_s, UTC):%Y%m%d%H}00",
            "periodEnd": f"{datetime.fromtimestamp(end_s, UTC):%Y%m%d%H}00",
        } | ({AUCTION: 1} if feed.area in _TWO_AUCTIONS else {})
        series: list[Element] = []
        with expecting("ENTSO-E's prices"):
            for page in range(_MOST_PAGES):
                series += (found := self._page(query | {"offset": page * _PAGE}, wanted.now_s))
                if len(found) < _PAGE:
                    break
            prices, currency = prices_of(series, feed.area)
            return as_files(list(prices), {f"price ({currency}/MWh)": list(prices.values())})

    def _page(self, query: dict[str, object], now_s: float) -> list[Element]:
        reply, reason = self.get(self._feed.base_url, query), None
        if b"Acknowledgement_MarketDocument" in reply.body[:500] and len(reply.body) < 10_000:
            reason = fromstring(reply.body).findtext(".//{*}Reason/{*}text", "")
            if "no matching data" in reason.lower():
                return []
            reply = reply._replace(status=400) if reply.status == 200 else reply
        document = fromstring(self.good(reply, now_s, reason))
        if not document.tag.endswith("Publication_MarketDocument"):
            raise ValueError
        return list(document.findall("{*}TimeSeries"))


def prices_of(series: list[Element], area: str) -> tuple[dict[int, float], str]:
    """The price of each quarter of an hour, in order of time, and their currency."""
    for each in series:
        if each.findtext("{*}in_Domain.mRID") != area:
            raise FeedError("The reply has the prices of another area.")
        if each.findtext("{*}price_Measure_Unit.name") != "MWH":
            raise FeedError("The reply's prices are not per MWh.")
    return day_ahead_prices(series, _QUARTER_S, _MOST_POINTS)
