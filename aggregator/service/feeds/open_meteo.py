"""Open-Meteo's forecast, and its estimate of the present weather."""

import json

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
            values, unit = reply[part], reply[f"{part}_units"][_TEMPERATURE]
            if unit not in ("°C", "°F"):
                raise FeedError("The reply's temperature is in neither °C nor °F.")
            if part == "current":
                values = {key: [value] for key, value in values.items()}
            # By these two headings the reader knows that the sun is the past hour's mean.
            sun = _SUN if part == "hourly" else "solar_w_m2"
            name = _TEMPERATURE if part == "hourly" else "temperature"
            columns = {f"{name} ({unit})": values[_TEMPERATURE]}
            return as_files(
                values["time"], columns | ({sun: values[_SUN]} if _SUN in values else {})
            )
