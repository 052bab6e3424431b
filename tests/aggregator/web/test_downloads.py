"""A page and its download agree, and a partial figure says that it is partial."""

import csv
import io
import json

import pytest

from aggregator.models.populations import sample_homes
from aggregator.planning.control_group import Sample
from aggregator.service.day_plans import plan_day
from aggregator.storage.series_table import write_intervals
from tests.aggregator.storage.intervals import steps
from tests.console import NOON_S, TODAY, at, words

MIDNIGHT_S = NOON_S - 12 * 3600


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_an_events_rows_add_up_to_the_total_on_its_page(console):
    """600 kW for 40 minutes."""
    console.api("events", {"start": at("15:10"), "end": at("15:50")})
    (event,) = console.service.events.steering
    with console.fleet.store.writing() as database:
        for time_s in range(NOON_S - 6 * 3600, event.end_s + 3600, 300):
            kw = 2400 if event.start_s <= time_s < event.end_s else 3000
            sample = Sample(time_s, 0, 10, int(time_s >= NOON_S), 1000, 1, kw, 0, 300, 70, 100, 90)
            row = time_s, json.dumps(sample[1:])
            database.execute("INSERT INTO control_samples VALUES (?, ?)", row)
    console.clock.time_s += 5 * 3600
    rows = [each for each in table(console.api("events/1.csv")) if each["phase"] == "event"]
    assert [each["start"][11:16] for each in rows] == ["15:10", "15:15", "15:30", "15:45"]
    assert [float(each["shed_kwh"]) for each in rows] == [50, 150, 150, 50]
    assert [each["total_shed_kwh"] for each in rows] == ["", "", "", "400.0"]
    assert "Shed 600 kW or 400 kWh" in words(console.browser.get("/events/1"))

    with console.fleet.store.writing() as database:
        database.execute("DELETE FROM control_samples WHERE time_s = ?", (event.start_s,))
    assert "Shed, partly measured 600 kW or 350 kWh" in words(console.browser.get("/events/1"))


def test_a_purchase_first_planned_within_an_hour_has_that_part_in_its_file(console):
    feeds, sample = console.service.feeds, sample_homes("two-node")
    plan_day(console.fleet.store, feeds, TODAY, NOON_S + 1200, sample, 1000)
    file = console.browser.get(f"/export/purchase.csv?day={TODAY}")
    mwh = [each["mwh"] for each in table(file.text)]
    assert (mwh[11], bool(mwh[12])) == ("", True)
    total_kwh = 1000 * sum(map(float, mwh[12:]))
    assert total_kwh == pytest.approx(console.api("statements/today")["purchase_kwh"], abs=0.02)
    page = words(console.browser.get("/history"))
    assert f"{total_kwh:,.0f} kWh for 1,000 homes" in page
    assert "It covers only 11.7 of the day's 24 hours" in page
    assert "partial" in file.headers["Content-Disposition"]


def test_a_cost_that_lacks_some_prices_is_marked_as_partial(new_console, thermoflock):
    console = new_console(inputs=False)
    with console.fleet.store.writing() as database:
        database.execute("INSERT INTO ledger VALUES (?, 1, 0)", (str(TODAY),))
        database.executemany(
            "INSERT INTO periods (start_s, program, homes, power_kw) VALUES (?, '', 1, 100)",
            [(time_s,) for time_s in range(MIDNIGHT_S, MIDNIGHT_S + 23 * 3600, 300)],
        )
        write_intervals(database, "prices", steps(MIDNIGHT_S, 3600, [50] * 12))
    for path in "/history", "/statement":
        page = words(console.browser.get(path))
        assert "2,300 60.00 partial: 12.0 h" in page
        assert "in 23.0 of 24 hours" in page
    for period in TODAY, f"{TODAY:%Y-%m}":
        assert "cost" in (partial := console.api(f"statements/{period}")["partial"])
        assert "energy_kwh" not in partial
        assert table(console.api(f"statements/{period}.csv"))[-1]["partial"].startswith("cost 12 h")
    printed = thermoflock("statement", TODAY, "--dir", console.fleet.path).stdout
    assert "Used, at day-ahead prices (partial: 12.0 h)" in printed


def test_history_links_to_its_days_statement(console):
    link = f"/export/statement.csv?day={TODAY}"
    assert f'href="{link}"' in console.browser.get("/history").text
    assert table(console.browser.get(link).text)[0]["day"] == str(TODAY)


def test_ten_seconds_of_tallies_count_as_ten_seconds(console):
    console.run(1)
    found, power_kw = console.api("statements/today"), console.api("status")["tallied_kw"]
    assert (found["tallied_hours"], found["energy_kwh"]) == pytest.approx((1 / 360, power_kw / 360))


def test_a_purchase_under_a_cap_says_so(console):
    console.api("orders", {"program": "market", "cap_kw": 20})
    console.run()
    console.service._housekeeping.do()
    assert "cap of 20 kW as held" in console.api("purchases/tomorrow")["notes"][-1]
    assert "its notes" in words(console.browser.get("/"))
