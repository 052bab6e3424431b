from math import exp

import pytest

from aggregator.service.config import Config
from aggregator.service.feeds import Feeds
from aggregator.storage.store import Store
from hil.benches.live import FastClock

NOON_S = 1_752_580_800
"""15 July 2025, in UTC."""


@pytest.fixture
def give(tmp_path):
    store = Store(tmp_path / "store.db", create=True)
    feeds = Feeds(store, Config(version=1, timezone="UTC"), FastClock(NOON_S, 0, 0))

    def give(kind, by_hour):
        rows = (f"2025-07-15T{hour:02}:00Z,{c},{sun}\n" for hour, (c, sun) in by_hour.items())
        (tmp_path / "w.csv").write_text("time,temperature_c,solar_w_m2\n" + "".join(rows))
        feeds.ingest(kind, tmp_path / "w.csv", "tests")
        return feeds

    give("forecast", dict.fromkeys(range(24), (30, 600)))
    return give


def test_the_last_observations_error_corrects_the_forecast_and_fades(give):
    feeds = give("observations", {10: (20, 0), 11: (33, 300)})
    assert feeds.weather_at(NOON_S) == pytest.approx(
        (30 + 3 * exp(-1 / 6), 600 - 300 * exp(-1 / 1.5))
    )
    assert feeds.outlook.forecast.outdoor_c.at(NOON_S) == 30, "the forecast itself is kept"


def test_one_reading_is_enough_and_one_dated_in_the_future_waits(give):
    feeds = give("observations", {13: (36, 600)})
    assert [feeds.weather_at(NOON_S + at_s)[0] for at_s in (0, 3600)] == [30, 36]
