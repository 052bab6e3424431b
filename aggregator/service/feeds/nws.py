"""The US National Weather Service's forecast grid, and a station's observations."""

import json
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np

from aggregator.inputs.tables.replies import nws_by_hour, nws_forecast_c, nws_observed_c
from aggregator.models.series import Floats
from aggregator.service.config.feeds import NwsFeed
from aggregator.service.feeds.source import HOUR_S, FeedError, Source, Wanted, as_files, expecting
from aggregator.service.web_requests import USER_AGENT

_LOOK_UP_EVERY_S = 24 * HOUR_S
_STALE_S = 24 * HOUR_S
"""An office revises its grid at least twice a day."""
_OBSERVED_S = 3 * HOUR_S
_MOST_STATIONS = 3
"""As on the service's own site. Those further down its list are too far away."""


class Nws(Source):
    def __init__(self, feed: NwsFeed) -> None:
        super().__init__()
        self._feed = feed
        self._paths: dict[str, list[str]] = {}
        self._looked_up_s = 0.0

    def fetch(self, wanted: Wanted) -> list[bytes]:
        if not 0 <= wanted.now_s - self._looked_up_s < _LOOK_UP_EVERY_S:
            self._paths, self._looked_up_s = {}, wanted.now_s
        try:
            with expecting("the Weather Service's"):
                if wanted.kind not in self._paths:
                    self._paths[wanted.kind] = self._look_up(wanted)
                if wanted.kind == "forecast":
                    return self._forecast(self._paths["forecast"][0], wanted.now_s)
                return self._first_with_readings(self._paths[wanted.kind], wanted.now_s)
        except FeedError:
            # An office can move a place to another grid.
            self._paths.pop(wanted.kind, None)
            raise

    def _json(self, path: str, now_s: float, **query: str) -> Any:
        headers = {
            "User-Agent": f"{USER_AGENT} ({self._feed.contact})",
            "Accept": "application/geo+json",
        }
        reply = self.get(self._feed.base_url.rstrip("/") + path, query, headers)
        self.fresh_for_s = reply.fresh_for_s()
        return json.loads(self.good(reply, now_s))

    def _look_up(self, wanted: Wanted) -> list[str]:
        """Only the path of a link is followed, so requests never leave the configured host."""
        feed, names = self._feed, [self._feed.station]
        if wanted.kind == "forecast" or not feed.station:
            place = f"{round(feed.latitude, 4):.7g},{round(feed.longitude, 4):.7g}"
            links = self._json(f"/points/{place}", wanted.now_s)["properties"]
            if wanted.kind == "forecast":
                return ["/" + str(urlsplit(links["forecastGridData"]).path).lstrip("/")]
            stations = "/" + urlsplit(links["observationStations"]).path.lstrip("/")
            nearest = self._json(stations, wanted.now_s)["features"][:_MOST_STATIONS]
            names = [each["properties"]["stationIdentifier"] for each in nearest]
        return [f"/stations/{quote(str(name), safe='')}/observations" for name in names]

    def _forecast(self, path: str, now_s: float) -> list[bytes]:
        grid = self._json(path, now_s)["properties"]
        if (age_s := now_s - datetime.fromisoformat(grid["updateTime"]).timestamp()) > _STALE_S:
            raise FeedError(f"The forecast is stale: it was made {age_s / HOUR_S:,.0f} hours ago.")
        if not (forecast_c := nws_forecast_c(grid)):
            return []
        time_s = sorted(forecast_c)
        columns: dict[str, Any] = {"temperature_c": [forecast_c[at_s] for at_s in time_s]}
        if cover := nws_by_hour(grid.get("skyCover", {})):
            shares = np.array([cover.get(at_s) for at_s in time_s], np.float64) / 100
            columns["solar_w_m2"] = self._sun_w_m2(np.array(time_s), shares)
        return as_files(time_s, columns)

    def _first_with_readings(self, paths: list[str], now_s: float) -> list[bytes]:
        """The nearest is asked first each time, so that it is used again once it is back."""
        *nearer, last = paths
        for path in nearer:
            try:
                observed = self._observations(path, now_s)
            except FeedError as error:
                if error.wait_s:
                    raise
                continue
            if max(observed, default=0) >= now_s - _OBSERVED_S:
                break
        else:
            observed = self._observations(last, now_s)
        return as_files(list(observed), {"temperature_c": list(observed.values())})

    def _observations(self, path: str, now_s: float) -> dict[float, float]:
        start = datetime.fromtimestamp(now_s - _OBSERVED_S, UTC)
        return nws_observed_c(
            self._json(path, now_s, start=f"{start:%Y-%m-%dT%H:%M:%SZ}")["features"]
        )

    def _sun_w_m2(self, time_s: Floats, cloud_share: Floats) -> Floats:
        """The grid has no irradiance, so it is estimated from the sun's height and the cloud."""
        days = time_s / 86_400
        # Day 0 of Unix time was ten days after a winter solstice.
        declination = np.radians(-23.44) * np.cos(2 * np.pi * (days + 10) / 365.2422)
        hour_angle = 2 * np.pi * (days - 0.5 + self._feed.longitude / 360)
        latitude = np.radians(self._feed.latitude)
        height = np.sin(latitude) * np.sin(declination)
        height += np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        clear_w_m2 = np.maximum(910 * height - 30, 0)
        return np.asarray(clear_w_m2 * (1 - 0.75 * np.clip(cloud_share, 0, 1) ** 3.4)).round()
