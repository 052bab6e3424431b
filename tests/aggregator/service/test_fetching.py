"""Feeds that fetch by themselves, against stand-ins on loopback. None has met the real service."""

import logging
from contextlib import closing
from datetime import date, datetime

import numpy as np
import pytest
from defusedxml.ElementTree import fromstring

from aggregator.errors import InputError
from aggregator.inputs.tables.zones import day_span
from aggregator.service import web_requests
from aggregator.service.alerts import Alerts
from aggregator.service.config import load_config
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.entsoe import prices_of
from aggregator.service.feeds.fetching import Fetcher
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import Store
from hil.benches.live import FastClock
from tests import outside
from tests.outside import BELGIUM, EUROPE, GERMANY, KEY, PASSWORD, TEXAS, TOKEN, Web

HOUR_S = 3600


class Site:
    def __init__(self, path):
        self.path, self.clock = path, FastClock(0, 0, 0)
        self.web, self.alerts = Web(self.clock), Alerts(self.clock)
        self.store = Store(path / "store.db", create=True)

    def close(self):
        self.web.close()

    def start(self, feeds, at="2025-07-15T09:00", zone=TEXAS):
        self.clock.start_s = datetime.fromisoformat(at).replace(tzinfo=zone).timestamp()
        (self.path / "c.toml").write_text(f'version = 1\ntimezone = "{zone}"\n{feeds}')
        self.feeds = Feeds(self.store, load_config(self.path / "c.toml"), self.clock)
        self.feeds.load()
        self.fetcher = Fetcher(self.feeds, self.clock, self.alerts)
        self.fetcher.do()

    def wait(self, hours):
        """Returns the texts of the alerts at its end."""
        for _ in range(round(12 * hours)):
            self.clock.start_s += 300
            self.fetcher.do()
        return self.told()

    def told(self):
        return " ".join(alert.text for alert in self.alerts.active().values())

    def stored(self, kind):
        with self.store.reading() as database:
            return read_intervals(database, kind, 0, 4e9)


@pytest.fixture
def site(tmp_path):
    with closing(Site(tmp_path)) as site:
        yield site


def test_nothing_is_fetched_until_a_feed_is_configured(site):
    site.start("")
    assert (site.wait(1), site.fetcher.states(), site.web.calls) == ("", [], {})


@pytest.mark.parametrize(
    ("source", "zone", "day", "hours", "currency"),
    [
        ("entsoe", EUROPE, date(2025, 10, 26), 25, "€"),
        ("entsoe", EUROPE, date(2026, 3, 29), 23, "€"),
        ("ercot", TEXAS, date(2025, 11, 2), 25, "$"),
        ("ercot", TEXAS, date(2026, 3, 8), 23, "$"),
    ],
)
def test_tomorrows_prices_come_when_published_also_as_the_clocks_change(
    site, source, zone, day, hours, currency
):
    site.web.page_rows = 150
    site.start(
        site.web.feed(source, 'kinds = ["prices"]'), f"{day.replace(day=day.day - 1)}T11:00", zone
    )
    start_s, end_s = day_span(day, 1, zone)
    calls = site.web.calls[source]
    assert (site.wait(1.5), site.stored("prices").end_s[-1]) == ("", start_s)
    assert site.web.calls[source] == calls, "it does not ask before they can be there"
    assert site.wait(1.5) == ""
    time_s = np.arange(start_s - 7 * 86_400, end_s, 900.0)
    assert site.stored("prices").at(time_s).tolist() == list(map(outside.price, time_s))
    assert ((end_s - start_s) / HOUR_S, site.feeds.currency) == (hours, currency)
    calls = site.web.calls[source]
    site.wait(12)
    assert site.web.calls[source] == calls


def test_real_time_prices_are_paged_filled_in_after_an_outage_and_polled_within_the_terms(site):
    site.web.page_rows = 200
    site.start(site.web.feed("ercot", 'kinds = ["realtime"]'), "2025-11-01T22:00")
    site.web.faults["ercot"], calls = (500, ""), site.web.calls["ercot"]
    assert "answered 500" in site.wait(6)
    assert site.web.calls["ercot"] - calls < 6 * 4
    del site.web.faults["ercot"]
    assert site.wait(1) == ""
    time_s = np.arange(site.clock.now_s() - 6 * 86_400, site.clock.now_s() - HOUR_S, 900.0)
    assert site.stored("realtime").at(time_s).tolist() == list(map(outside.realtime_price, time_s))
    assert site.web.calls["login"] <= 8


def test_a_token_that_ercot_has_forgotten_is_replaced_at_once(site):
    site.start(site.web.feed("ercot", 'kinds = ["realtime"]'))
    site.web.tokens.clear()
    site.wait(0.25)
    assert (site.fetcher.states()[0].error, site.web.calls["login"]) == (None, 2)


def test_entsoe_is_paged_and_asked_for_the_coupled_auction(site):
    site.web.faults["entsoe"] = "many"
    site.start(site.web.feed("entsoe").replace(BELGIUM, GERMANY), zone=EUROPE)
    assert [query["offset"] for _, query, _ in site.web.asked] == ["0", "100", "200", "300"]
    assert site.web.asked[0][1]["classificationSequence_AttributeInstanceComponent.position"] == "1"
    assert (
        site.feeds.prices.known_until(site.clock.now_s())
        == day_span(date(2025, 7, 15), 1, EUROPE)[1]
    )


@pytest.mark.parametrize(
    ("name", "area", "step"),
    [
        ("BE_60M", BELGIUM, None),
        ("BE_60M_15M_mix", BELGIUM, None),
        ("DE_60M_15M_overlap", GERMANY, "60min"),
    ],
)
@pytest.mark.filterwarnings("ignore:It looks like you're using an HTML parser")
def test_recorded_replies_of_entsoe_read_as_entsoe_py_reads_them(data, name, area, step):
    from entsoe.parsers import parse_prices

    text = (data / f"feeds/{name}.xml").read_text()
    ours, currency = prices_of(fromstring(text.encode()).findall("{*}TimeSeries"), area)
    theirs = {
        int(moment.timestamp()): value
        for resolution, prices in parse_prices(text).items()
        if prices is not None and step in (None, resolution)
        for moment, value in prices.items()
    }
    assert len(theirs) >= 24
    assert ({at_s: ours[at_s] for at_s in theirs}, currency) == (theirs, "EUR")


@pytest.mark.parametrize(("source", "off_c"), [("open-meteo", 0), ("nws", 1)])
def test_a_forecast_and_observations_are_placed_at_their_times(site, source, off_c):
    site.start(site.web.feed(source), "2025-11-01T09:00")
    now_s = site.clock.now_s()
    time_s = np.arange(now_s, now_s + 48 * HOUR_S, HOUR_S)
    expected_c = list(map(outside.outdoor_c, time_s))
    # One of Open-Meteo's hours is null, and is filled.
    assert site.stored("outdoor").at(time_s) == pytest.approx(expected_c, abs=0.5)
    observed = site.stored("observed outdoor")
    assert observed.values.tolist() == [outside.outdoor_c(observed.start_s[0]) + off_c]
    sun = site.stored("sun").series(held=False)
    minutes_s = np.arange(now_s - HOUR_S, now_s + 9 * HOUR_S, 60)
    peak_h = np.average(minutes_s - now_s, weights=sun.at(minutes_s) ** 8) / HOUR_S + 9
    # Houston's solar noon that day is at 13:05. Open-Meteo gives each hour's mean at its end.
    assert peak_h == pytest.approx(13.15, abs=0.25)
    assert site.told() == ""


def test_the_weather_services_sun_follows_the_cloud_and_its_grid_may_move(site):
    site.web.faults["nws"] = "clouding over"
    site.start(site.web.feed("nws", 'kinds = ["forecast"]'), "2025-06-21T09:00")
    clear, overcast = site.stored("sun").at(site.clock.now_s() + HOUR_S * np.array([4.0, 28]))
    assert (clear, overcast / clear) == pytest.approx((870, 0.25), rel=0.02)
    site.wait(1.25)
    assert site.web.calls["nws"] == 2, "it keeps the grid, and obeys Cache-Control"
    site.web.grid = "HGX/66,97"
    assert site.wait(1) == ""
    assert site.web.asked[-1][0] == "/gridpoints/HGX/66,97"


@pytest.mark.parametrize(
    ("faults", "setting", "asked", "works"),
    [
        ("empty gone - -", "", "ABC", True),
        ("stale - - -", "", "AB", True),
        ("empty empty empty -", "", "ABC", False),
        ("empty - - -", 'station = "A"', "A", False),
    ],
)
def test_three_stations_are_tried_unless_one_is_named(site, faults, setting, asked, works):
    site.web.stations = dict(zip("ABCD", faults.split(), strict=True))
    site.start(site.web.feed("nws", f'kinds = ["observations"]\n{setting}'))
    assert (len(site.stored("observed outdoor").values), not site.told()) == (works, works)
    paths = (path.split("/") for path, _, _ in site.web.asked)
    assert "".join(parts[2] for parts in paths if parts[1] == "stations") == asked
    site.web.stations["A"] = None
    assert (site.wait(0.3), site.web.asked[-1][0]) == ("", "/stations/A/observations")


PAGE = 200, "<html><body>Down for maintenance</body></html>"
BOMB = (
    200,
    '<!DOCTYPE a [<!ENTITY b "c">]><Publication_MarketDocument>&b;</Publication_MarketDocument>',
)


@pytest.mark.parametrize(
    ("source", "kind", "fault", "words"),
    [
        ("open-meteo", "forecast", "stale", "stale"),
        ("open-meteo", "forecast", "nulls", "no values"),
        ("open-meteo", "forecast", "zeros", "0 °C for every hour"),
        ("open-meteo", "forecast", "fahrenheit", "60 °C"),
        ("open-meteo", "forecast", "too hot", "was expected"),
        ("open-meteo", "forecast", "spike", "jumps"),
        ("open-meteo", "forecast", "cut short", "broke off"),
        ("open-meteo", "forecast", "dropped", "broke off"),
        ("open-meteo", "forecast", PAGE, "not Open-Meteo's"),
        ("open-meteo", "forecast", (200, "[" * 100_000), "not Open-Meteo's"),
        ("open-meteo", "forecast", (200, b"[" + b"{}," * 200_000), "over 300,000 values"),
        ("open-meteo", "forecast", (200, "", {"Content-Length": 1 << 40}), "more than 32 MiB"),
        ("open-meteo", "forecast", (302, "", {"Location": "ftp://127.0.0.1/x"}), "redirected"),
        ("open-meteo", "observations", "stale", "last 3 hours"),
        ("nws", "forecast", "stale", "hours ago"),
        ("nws", "forecast", "empty", "no values"),
        ("nws", "forecast", (503, {"detail": "The grid has expired"}), "503: The grid has expired"),
        ("nws", "observations", "stale", "last 3 hours"),
        ("nws", "observations", "empty", "no values"),
        ("eia", "load", "stale", "stale"),
        ("eia", "load", "nulls", "no values"),
        ("eia", "load", "another area", "not for ERCO"),
        ("eia", "load", PAGE, "not the EIA's"),
        ("ercot", "realtime", "empty", "no values"),
        ("ercot", "realtime", "stale", "stale"),
        ("ercot", "realtime", "another node", "HB_WEST"),
        ("ercot", "realtime", (403, {"message": "no"}), "United States"),
        ("ercot", "prices", "late", "were expected at 2025-07-15T13:30"),
        ("ercot", "prices", "zeros", "were expected"),
        ("entsoe", "prices", "late", "were expected at 2025-07-15T13:00"),
        ("entsoe", "prices", "zeros", "were expected"),
        ("entsoe", "prices", "empty", "no values"),
        ("entsoe", "prices", "another area", "another area"),
        ("entsoe", "prices", PAGE, "not ENTSO-E's"),
        ("entsoe", "prices", BOMB, "not ENTSO-E's"),
    ],
)
def test_a_bad_reply_changes_nothing_raises_an_alert_and_is_got_over(
    site, source, kind, fault, words
):
    stored = {"forecast": "outdoor", "observations": "observed outdoor"}.get(kind, kind)
    site.start(
        site.web.feed(source, f'kinds = ["{kind}"]'),
        "2025-07-15T12:45",
        EUROPE if source == "entsoe" else TEXAS,
    )
    before = site.stored(stored).values.tolist()
    site.web.faults[source] = fault
    assert words in site.wait(4.25 if kind == "prices" else 2.5)
    assert site.stored(stored).values.tolist() == before
    del site.web.faults[source]
    assert site.wait(1.25) == ""
    assert site.stored(stored).values.tolist() != before or kind == "forecast"


def test_an_observation_far_from_the_forecast_is_not_believed(site):
    site.start(site.web.feed("open-meteo"))
    site.web.faults["open-meteo"] = "too hot"
    site.wait(0.25)
    assert "observation has" in site.fetcher.states()[1].error
    assert len(site.stored("observed outdoor").values) == 1


def test_a_passing_failure_raises_no_alert_and_a_lasting_one_is_tried_ever_less(site):
    site.start(site.web.feed("open-meteo", 'kinds = ["observations"]'))
    site.web.faults["open-meteo"] = (500, "")
    assert site.wait(0.5) == ""
    assert site.web.calls["open-meteo"] >= 3
    site.wait(2)
    calls = site.web.calls["open-meteo"]
    site.wait(3)
    assert 4 <= site.web.calls["open-meteo"] - calls <= 6


@pytest.mark.parametrize(("headers", "wait_s"), [({}, 660), ({"Retry-After": "7200"}, 7200)])
def test_too_many_requests_are_waited_out(site, headers, wait_s):
    site.web.faults["entsoe"] = 429, "", headers
    site.start(site.web.feed("entsoe"))
    assert site.fetcher.states()[0].due_s - site.clock.now_s() == wait_s


@pytest.mark.parametrize(
    ("fault", "wait_s"), [((403, ""), 60), ((429, "", {"Retry-After": "900"}), 900)]
)
def test_fetch_now_cuts_a_retry_short_but_cannot_hammer_a_source(site, fault, wait_s):
    site.web.faults["open-meteo"] = fault
    site.start(site.web.feed("open-meteo", 'kinds = ["forecast"]'))
    del site.web.faults["open-meteo"]
    calls = []
    for step_s in 0, wait_s - 1, 1, 0, 59:
        site.clock.start_s += step_s
        site.fetcher.fetch_now("open-meteo")
        site.fetcher.do()
        calls.append(site.web.calls["open-meteo"])
    assert (calls, site.told()) == ([1, 1, 2, 2, 2], "")
    site.wait(0.5)
    assert site.web.calls["open-meteo"] == 3, "the requests that waited count as one"
    with pytest.raises(InputError, match="no feed named 'nws'"):
        site.fetcher.fetch_now("nws")


def test_a_reply_that_drips_is_given_up(site, monkeypatch):
    monkeypatch.setattr(web_requests, "PATIENCE_S", 0.3)
    site.web.faults["entsoe"] = "dripping"
    site.start(site.web.feed("entsoe"))
    assert "did not answer within 0.3 s" in site.told()


@pytest.mark.parametrize(
    ("source", "secret"), [("entsoe", TOKEN), ("ercot", PASSWORD), ("open-meteo", KEY)]
)
def test_a_secret_that_a_service_quotes_back_reaches_no_alert_and_no_log(
    site, caplog, source, secret
):
    caplog.set_level(logging.DEBUG)
    site.start(site.web.feed(source).replace(secret, wrong := secret[::-1]))
    assert "Check the feed's settings" in site.told(), "it is told at once"
    assert "********" in site.told()
    logged = repr([vars(record) for record in caplog.records])
    assert "fetch" in logged
    assert wrong[:8] not in site.told() + logged + repr(site.feeds.config)
    calls = site.web.calls.total()
    site.wait(0.9)
    assert site.web.calls.total() == calls, "a wrong password is not hammered"


def prices_file(day, value):
    return "time,price\n" + "".join(f"{day}T{hour:02}:00-05:00,{value}\n" for hour in range(24))


def test_any_address_may_give_a_file_for_each_day(site, tmp_path):
    (tmp_path / "key").write_text("s3cret-header\n")
    site.web.files["/files/20250715.csv"] = prices_file("2025-07-15", 31)
    keys = f'kind = "prices"\nurl = "URL/files/{{day:%Y%m%d}}.csv?key={TOKEN}"\n'
    site.start(site.web.feed("url", keys + f'headers.X-Key = "file:{tmp_path / "key"}"'))
    assert (site.told(), site.web.asked[-1][2]["X-Key"]) == ("", "s3cret-header")
    site.web.files["/files/20250716.csv"] = prices_file("2025-07-16", 32)
    site.wait(1)
    assert site.stored("prices").values.tolist() == [31] * 24 + [32] * 24
    site.web.files["/files/20250716.csv"] = f"time,price\n2025-07-16T00:00Z,bad key {TOKEN}\n"
    assert "The reply, line 2" in site.wait(2)
    assert TOKEN[:8] not in site.told()


def test_a_header_does_not_follow_a_redirection(site):
    site.web.files["/files/p.csv"] = prices_file("2025-07-15", 31)
    site.web.faults["hook"] = 302, "", {"Location": "/files/p.csv"}
    site.start(site.web.feed("url", 'kind = "prices"\nurl = "URL/hook"\nheaders.X-Key = "secret"'))
    assert [headers["X-Key"] for _, _, headers in site.web.asked] == ["secret", None]
    assert site.feeds.prices.value_at(site.clock.now_s()) == 31


def test_a_second_feed_stands_by_until_the_first_fails(site):
    only = 'kinds = ["forecast"]'
    site.start(site.web.feed("nws", only) + site.web.feed("open-meteo", only))
    site.wait(2)
    assert not site.web.calls["open-meteo"]
    site.web.faults["nws"] = 500, ""
    site.wait(2)
    assert (list(site.alerts.active()), site.web.calls["open-meteo"]) == (["feed nws"], 1)
    del site.web.faults["nws"]
    assert site.wait(1) == ""
    assert [each.standing_by for each in site.fetcher.states()] == [False, True]


def test_a_reply_that_repeats_itself_is_not_written_again(site):
    site.start(site.web.feed("open-meteo", 'kinds = ["forecast"]'))
    changes = site.feeds.changes
    site.wait(3)
    assert (site.web.calls["open-meteo"], site.feeds.changes) == (4, changes)


@pytest.mark.parametrize(
    ("feed", "words"),
    [
        ('source = "metoffice"', "feeds[1]: 'source' must be one of"),
        ("latitude = 1", "feeds[1]: the key 'source' is needed"),
        ('source = "open-meteo"\nlatitude = 95\nlongitude = 0', "latitude"),
        (
            'source = "entsoe"\narea = "10YBE----------2"\ntoken = "x"\nbase_url = "file:///x"',
            "https://",
        ),
    ],
)
def test_a_wrong_feed_is_named(site, feed, words):
    with pytest.raises(InputError) as error:
        site.start(f"[[feeds]]\n{feed}")
    assert words in str(error.value)


def test_the_eias_load_is_paged_placed_at_its_hours_and_then_fetched_for_a_few_days(site):
    site.start(site.web.feed("eia"))
    load, forecast, now_s = site.stored("load"), site.stored("load forecast"), site.clock.now_s()
    assert (len(load.values), load.end_s[-1]) == (366 * 24, now_s - HOUR_S)
    assert load.values.tolist() == [outside.load_mw(at_s) for at_s in load.start_s]
    assert forecast.value_at(now_s + 7 * HOUR_S) == outside.load_mw(now_s + 7 * HOUR_S) + 500
    assert (site.web.calls["eia"], site.wait(1), site.web.calls["eia"]) == (4, "", 8)
    assert site.web.asked[-1][1]["start"] == "2025-07-12T14"
    assert site.stored("load").end_s[-1] == now_s


def test_the_eias_year_is_asked_for_until_it_has_been_stored(site):
    site.web.faults["eia"] = "nulls"
    site.start(site.web.feed("eia"))
    del site.web.faults["eia"]
    assert (site.wait(0.25), len(site.stored("load").values) > 365 * 24) == ("", True)
