"""The service's caller: by the API, and with real firmware on a real broker."""

import os
from contextlib import ExitStack, closing
from datetime import date, datetime

import numpy as np
import pytest

from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.inputs.tables.zones import day_span
from aggregator.models.series import Conditions, Series, Weather
from aggregator.mqtt.processes import free_port
from aggregator.service.config import load_config
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from aggregator.web.server import dashboard
from aggregator.web.views import Views
from device.control.event_band import EventBand
from hil.cli.demo_serve import write_inputs
from tests import outside, season
from tests.outside import TEXAS
from tests.served import Api

MIDNIGHT_S, END_S = day_span(date(2025, 7, 30), 3, TEXAS)
ROUND_S = 50


def new_fleet(path, peaks):
    fleet = FleetFolder.create(path / "fleet", port=free_port())
    set_up_service(fleet, str(TEXAS))
    config, own = fleet.path / "thermoflock.toml", f"epsilon = 10\nround_s = {ROUND_S}"
    text = config.read_text().replace('epsilon = "auto"', f"{own}\nideal_units = true")
    config.write_text(text.replace("port = 8080", "port = 0") + f"\n[peaks]\ncharge = 100\n{peaks}")
    time_s = np.arange(MIDNIGHT_S - 86_400, END_S, 900.0)
    weather = (
        Series(time_s, np.array([*map(each, time_s)], float))
        for each in (outside.outdoor_c, outside.solar_w_m2)
    )
    prices = Series(time_s, np.full(len(time_s), 25.0), held=True)
    write_inputs(
        Conditions(MIDNIGHT_S, END_S, TEXAS, prices, Weather(*weather), "", "$"), fleet.path
    )
    return fleet


def drop_load(fleet, until_h, from_h=-24 * 35):
    """Today's is a tenth above the other days'."""
    rows = [
        f"{outside.iso(at_s)},{outside.load_mw(at_s) * (1.1 if at_s >= MIDNIGHT_S else 1)}"
        for at_s in range(MIDNIGHT_S + 3600 * from_h, MIDNIGHT_S + 3600 * until_h, 3600)
    ]
    path = fleet.path / f"inbox/load/{until_h}.csv"
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["time,load_mw", *rows]))
    os.utime(path, (10_000 + until_h,) * 2)


@pytest.fixture
def asking(tmp_path):
    """At noon, with the load of the whole day in the store."""
    fleet = new_fleet(tmp_path, "ask_first = true\nmost_calls = 12")
    drop_load(fleet, 24)
    with ExitStack() as stack:
        service = stack.enter_context(Service(fleet, season.LockstepClock(MIDNIGHT_S + 12 * 3600)))
        api = Api(stack.enter_context(dashboard(service)), Access(fleet).new_token("tests"))
        service.peaks.do()
        yield service, api


def test_it_asks_first_and_an_approved_call_is_spent_once(asking):
    service, api = asking
    found = api.call("peaks")
    assert (found["load_until"][:16], found["calls"]) == ("2025-07-30T12:00", [])
    assert (found["proposal"]["due"], found["proposal"]["end"][11:16]) == (True, "18:00")
    assert found["records"][0]["start"] < "2025-07-30"
    assert "Peaks page" in service.alerts.active()["peak call"].text
    api.call("peaks/proposal?basis=old", b"", status=409)
    event = api.call(path := f"peaks/proposal?basis={found['basis']}", b"", status=201)
    assert (event["source"], event["end"]) == ("peaks", found["proposal"]["end"])
    assert api.call(path, b"", status=201) == event, "a repeat calls nothing more"
    api.call("peaks/proposal", method="DELETE", status=409)
    service.peaks.do()
    assert (api.call("peaks")["calls_left"], "peak call" in service.alerts.active()) == (11, False)
    api.call(f"events/{event['id']}", method="DELETE")
    found = api.call("peaks")
    assert (found["calls_left"], found["proposal"]) == (12, None)


@pytest.mark.parametrize("reason", ["declined", "released", "called by an operator"])
def test_no_call_is_proposed_where_it_is_not_wanted(asking, reason):
    service, api = asking
    if reason == "declined":
        api.call("peaks/proposal", method="DELETE")
    elif reason == "released":
        api.call("release", b"")
    else:
        api.call("events", {"start": "2025-07-30T14:00", "end": "2025-07-30T19:00"}, status=201)
    service.peaks.do()
    assert (api.call("peaks")["proposal"], "peak call" in service.alerts.active()) == (None, False)
    assert service.feeds.peaks.likely_call_s == (0, 0)


def test_stale_load_raises_an_alert(asking):
    service, api = asking
    service.clock.time_s = MIDNIGHT_S + 28 * 3600
    service.peaks.do()
    assert "stale" in service.alerts.active()["peak load"].text
    assert "stale" in api.call("peaks")["doubt"]


@pytest.mark.long
def test_load_arrives_an_event_is_called_homes_shed_and_the_statement_shows_the_peak(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(season, "TICK_S", ROUND_S)
    fleet = new_fleet(tmp_path, "")
    drop_load(fleet, 9)
    devices = enroll(fleet, [Applicant(f"home {n}") for n in range(24)], Limits(10))
    clock = season.LockstepClock(MIDNIGHT_S + 9 * 3600)
    with ExitStack() as stack:
        street = stack.enter_context(closing(season.Street(24)))
        street.install(map(fleet.device_path, devices))
        for home in street.homes[::2]:
            home.event_band = EventBand(2.0)
        season.start(stack, service := Service(fleet, clock))
        drawn_kwh = {}
        for hour in range(9, 19):
            street.true_kwh = 0
            while clock.time_s < MIDNIGHT_S + 3600 * (hour + 1):
                season.run_tick(service, street)
            drawn_kwh[hour] = street.true_kwh
            drop_load(fleet, hour + 1, hour)
        season.run_tick(service, street)
        views, (called,) = Views(service), service.events.listed()
        (peak,), alerts = views.statement_of("2025-07")["peaks"], service.alerts.active()
        assert views.statement_of("2025-07-30")["peak_saving"] == peak["saving"]
        header, *_, total = views.statement_csv("2025-07").splitlines()
        assert header.endswith(",peak_saving,partial")
        assert float(total.split(",")[-2]) == pytest.approx(peak["saving"], abs=1e-3)
        assert service.estimate.consent.agreed_c == pytest.approx(1, abs=0.25)

    assert datetime.fromtimestamp(called.event.end_s, TEXAS).hour == 18
    assert drawn_kwh[16] < 0.7 * drawn_kwh[14]
    assert (peak["start"][:16], peak["called"], peak["final"]) == ("2025-07-30T16:00", True, False)
    assert peak["power_kw"] == pytest.approx(drawn_kwh[16], rel=0.1)
    assert peak["saving"] == pytest.approx(25 * peak["shed_kw"])
    assert (peak["shed_kw"] > 0.25 * peak["power_kw"], alerts) == (True, {})
    assert 8 <= sum(home.event_band.wide_days for home in street.homes[::2]) <= 12


def test_an_operator_reads_the_chances_on_a_phone_and_calls_the_proposal(asking, page):
    service, api = asking
    page.set_viewport_size({"width": 360, "height": 800})
    page.goto(api.url)
    page.get_by_label("Password").fill((service.fleet.path / "dashboard-password.txt").read_text())
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Peaks").click()
    assert (page.inner_text("#left"), page.locator("#chances tbody tr").count()) == ("12", 7)
    assert "(so far)" in page.inner_text("#records")
    assert page.evaluate("document.body.scrollWidth") <= 360
    page.get_by_role("button", name="Call these hours").click()
    assert "A call for the grid's peak asked for as much as can be held" in page.inner_text("main")
    page.get_by_role("link", name="Peaks").click()
    assert (page.inner_text("#left"), page.locator("#proposal").count()) == ("11", 0)
    assert "Called for today" in page.inner_text("#today")


@pytest.mark.parametrize(
    ("text", "split", "tallied"),
    [
        ("", False, True),
        ("", True, False),
        ("collectors.elsewhere = [1]", False, False),
        ("events.tally_bands = true", True, True),
        ("events.tally_bands = false", False, False),
    ],
)
def test_a_collector_elsewhere_is_asked_for_bands_only_if_that_is_set(
    tmp_path, text, split, tallied
):
    (path := tmp_path / "c.toml").write_text(f'version = 1\ntimezone = "UTC"\n{text}')
    assert load_config(path).tallies_bands(split) == tallied


def test_a_peak_is_final_only_once_nearly_all_of_its_month_is_known(asking):
    service, api = asking
    assert [each["final"] for each in api.call("statements/2025-06")["peaks"]] == [False]
    drop_load(service.fleet, -24 * 35, -24 * 59)
    service._housekeeping.do()
    assert [each["final"] for each in api.call("statements/2025-06")["peaks"]] == [True]
    assert [each["final"] for each in api.call("statements/2025-07")["peaks"]] == [False]
