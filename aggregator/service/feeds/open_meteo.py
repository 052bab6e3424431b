"""Open-Meteo's forecast, and its estimate of the present weather."""

import json

from aggregator.inputs.tables.replies import open_meteo_columns
from aggregator.service.config.feeds import OpenMeteoFeed
from aggregator.service.feeds.source import FeedError, Source, Wanted, as_files, expecting

_FREE, _CUSTOMERS = "https://api.open-meteo.com", "https://customer-api.open-meteo.com"
_TEMPERATURE, _SUN = "temperature_2m", "shortwave_radiation"


class OpenMeteo(Source):
    def __init__(self, feed: OpenMeteoFeed) -> None:
        super().__init__()
        self._feed = feed

    def fetch(self, wanted: Wanted) -> list[bytes]:
        feed, part = self._feed, "hourly" if wanted.kind == "forecast" else "current"
        # With a time zone, the reply would keep today's offset across a change of the clocks.
        query: dict[str, object] = {
            "latitude": feed.latitude,
            "longitude": feed.longitude,
            part: f"{_TEMPERATURE},{_SUN}",
            "timeformat": "unixtime",
        }
        query |= {"past_days": 1, "forecast_days": 4} if part == "hourly" else {}
        query |= {"apikey": self.secret(feed.api_key)} if feed.api_key else {}
        base = feed.base_url or (_CUSTOMERS if feed.api_key else _FREE)
        body = self.good(self.get(f"{base.rstrip('/')}/v1/forecast", query), wanted.now_s)
        with expecting("Open-Meteo's weather"):
            reply = json.loads(body)
            if reply[f"{part}_units"][_TEMPERATURE] not in ("°C", "°F"):
                raise FeedError("The reply's temperature is in neither °C nor °F.")
            return as_files(*open_meteo_columns(reply, part))
