"""Every input passes the same checks of sense, whether it came by upload, inbox or feed."""

import os
from contextlib import closing

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.inputs.tables.table import Assumed
from aggregator.service.feeds.inbox import Inbox
from tests.aggregator.service.test_fetching import HOUR_S, Site, prices_file
from tests.outside import iso


class Office(Site):
    """It is 09:00, and 33 °C are forecast until midnight."""

    def begin(self, config=""):
        self.start(config)
        self.upload("forecast", self.forecast(33, 0, 15))
        self.restart()

    def restart(self):
        self.alerts.set_all("", {})
        self.inbox = Inbox(self.path, self.store, self.feeds, self.alerts)

    def forecast(self, mean_c, from_h, to_h, swing_c=1):
        rows = (
            f"{iso(self.clock.now_s() + HOUR_S * hour)},{mean_c + swing_c * (hour % 2)}\n"
            for hour in range(from_h, to_h)
        )
        return "time,temperature_c\n" + "".join(rows)

    def upload(self, kind, text):
        (self.path / "upload.csv").write_text(text)
        return " ".join(
            each
            for each in self.feeds.ingest(kind, self.path / "upload.csv", "tests", {})[1]
            if not isinstance(each, Assumed)
        )

    def drop(self, kind, text):
        (path := self.path / "inbox" / kind / "file.csv").write_text(text)
        os.utime(path, (0, 0))
        return self.scan()

    def scan(self):
        self.inbox.scan()
        return self.told()

    def outdoor_c(self, hour):
        return self.stored("outdoor").value_at(self.clock.now_s() + HOUR_S * hour)


@pytest.fixture
def office(tmp_path):
    with closing(Office(tmp_path)) as office:
        yield office


def test_a_forecast_20_degrees_off_is_doubted_however_it_comes(office):
    office.begin()
    cold, words = office.forecast(13, 0, 40), "has 13 °C where 33 °C was expected"
    office.web.files["/files/cold.csv"] = cold
    office.start(office.web.feed("url", 'kind = "forecast"\nurl = "URL/files/cold.csv"'))
    assert (words in office.told(), office.outdoor_c(0)) == (True, 33)
    office.restart()
    assert (words in office.drop("forecast", cold), office.outdoor_c(0)) == (True, 33)
    notes = office.upload("forecast", cold)
    assert (words in notes, "purchase" in notes, office.outdoor_c(0)) == (True, True, 13)


def test_a_forecast_that_begins_well_is_compared_hour_by_hour(office):
    office.begin()
    falling = office.forecast(33, 0, 2) + "".join(
        office.forecast(*each).partition("\n")[2] for each in ((23, 2, 4), (13, 4, 15))
    )
    assert "13 °C at 2025-07-15T13:00-05:00, where 33 °C" in office.drop("forecast", falling)
    assert office.outdoor_c(4) == 33


def test_a_cold_tomorrow_may_be_a_front_so_it_is_used_under_an_alert_until_it_is_past(office):
    office.begin()
    assert "33 °C was expected a day earlier" in office.drop(
        "forecast", office.forecast(13, 15, 39)
    )
    office.restart()
    assert ("It is in use" in office.scan(), office.outdoor_c(24)) == (True, 13)
    office.clock.start_s += 39 * HOUR_S
    assert office.scan() == ""


def test_each_check_of_a_feeds_values_is_also_an_uploads(office):
    office.begin()
    for kind, text, words in (
        ("observations", office.forecast(13, 0, 1), "observation has 13 °C where 33 °C"),
        ("observations", office.forecast(33, 0, 3), "future times, from 2025-07-15T10:00"),
        ("forecast", office.forecast(30, 60, 64, swing_c=16), "jumps by 16 °C"),
        ("forecast", office.forecast(30, 60, 90, swing_c=0), "30 °C for every hour"),
        ("prices", prices_file("2025-07-16", 0), "0 for a whole day, from 2025-07-16T00:00"),
    ):
        assert words in office.upload(kind, text)


def test_an_ordinary_revision_and_past_days_are_not_doubted(office):
    office.begin()
    assert office.drop("forecast", office.forecast(25, 0, 40)) == ""
    assert office.upload("forecast", office.forecast(-5, -90, -50, swing_c=0)) == ""
    assert office.upload("prices", prices_file("2025-07-10", 0)) == ""


def priced_in(currency, value):
    return prices_file("2025-07-15", value).replace("price", f"price ({currency}/MWh)")


def test_prices_in_another_currency_are_refused_however_they_come(office):
    office.begin()
    office.upload("prices", priced_in("USD", 30))
    words, euros = "prices are in €, but the fleet's are in $", priced_in("EUR", 40)
    with pytest.raises(InputError, match=r"upload\.csv: its prices are in €.*market\.currency"):
        office.upload("realtime", euros)
    assert words in office.drop("prices", euros)
    office.restart()
    office.start(office.web.feed("entsoe"))
    assert words in office.told()
    assert (office.feeds.currency, set(office.stored("prices").values)) == ("$", {30})
    office.upload("prices", prices_file("2025-07-15", 31))
    assert set(office.stored("prices").values) == {31}, "a file need name no currency"


@pytest.mark.parametrize(("named", "doubted"), [("USD", True), ("EUR", False), ("euro", False)])
def test_a_configured_currency_prevails_with_a_warning(office, named, doubted):
    office.begin(f'market.currency = "{named}"')
    office.upload("prices", priced_in("USD", 30))
    assert ("unconverted" in office.upload("prices", priced_in("EUR", 40))) == doubted
    assert (office.feeds.currency, set(office.stored("prices").values)) == (named, {40})


def test_a_correction_outlasts_the_feed_and_a_stopgap_gives_way_to_it(office):
    office.web.files["/files/20250715.csv"] = prices_file("2025-07-15", 31)
    config = office.web.feed("url", 'kind = "prices"\nurl = "URL/files/{day:%Y%m%d}.csv"')
    office.begin(config)
    corrected = office.upload("prices", "time,price\n2025-07-15T17:00-05:00,900")
    for _ in range(2):
        stopgap = office.upload("prices", prices_file("2025-07-16", 50))
    office.web.files["/files/20250715.csv"] = prices_file("2025-07-15", 32)
    office.web.files["/files/20250716.csv"] = prices_file("2025-07-16", 33)
    office.start(config)
    expected = np.r_[[32] * 17, 900, [32] * 6, [33] * 24]
    assert office.stored("prices").values.tolist() == expected.tolist()
    assert ("they stay" in corrected, "will replace these" in stopgap) == (True, True)


@pytest.mark.parametrize("price", [0.04, 40_000])
def test_prices_in_a_wrong_unit_stay_in_doubt_through_a_restart_until_confirmed(office, price):
    office.begin()
    assert "unit" not in office.upload("prices", prices_file("2025-07-15", 40))
    wrong = prices_file("2025-07-15", price)
    assert "Check its unit" in office.upload("prices", wrong)
    office.restart()
    assert "where those known were about 40.00" in office.feeds.upload_doubts()["prices"]
    office.upload("prices", wrong)
    assert office.feeds.upload_doubts() == {}
