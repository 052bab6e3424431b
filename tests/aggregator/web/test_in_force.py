"""Pages, routes and alerts say what really runs."""

import pytest

from aggregator.tally.rounds import _BLIND_ROUNDS
from tests.console import at, words

EVENT = {"end": at("14:00")}


def said(console):
    return words(console.browser.get("/"))


def assert_event_is_not_running(console, because):
    pages = [words(console.browser.get(path)) for path in ("/", "/events", "/events/1")]
    assert "Shedding" not in pages[0]
    assert "Event 1 is on" not in pages[2]
    assert all("not running" in each for each in pages)
    status, event = console.api("status"), console.api("events/1")
    assert (event["running"], status["event"]["running"]) == (False, False)
    alerts = {each["id"]: each["text"] for each in status["alerts"]}
    for text in pages[0], pages[2], event["why_not"], status["event"]["why_not"], alerts["event"]:
        assert because in text


def test_an_event_does_not_run_under_a_cap_that_binds_or_while_the_fleet_is_released(console):
    console.api("orders", {"program": "market", "cap_kw": 1000})
    console.run(40)
    console.api("events", EVENT)
    console.run()
    assert_event_is_not_running(console, "a cap is holding the load down")
    assert "cap 1,000 kW) is in force" in said(console)
    assert "The cap cannot be held" in said(console), "the homes bid 3,000 kW at any price"

    console.api("release", {})
    console.run(1)
    assert_event_is_not_running(console, "the fleet is released")
    assert "in force" not in said(console)


def test_an_event_suspends_an_order_and_neither_runs_below_quorum(console):
    console.api("orders", {"program": "regulate", "capacity_kw": 100})
    assert "in force" not in said(console), "no round has run"
    console.run()
    assert "100 kW) is in force" in said(console)
    assert console.api("events", EVENT)["why_not"] == "it is only just starting"
    console.run()
    assert "in force" not in said(console)
    assert "is suspended, because event 1 comes first" in said(console)
    assert "Shedding for an event" in said(console)
    assert "Event 1 is on" in words(console.browser.get("/events/1"))
    status = console.api("status")
    assert (status["in_force"]["state"], status["event"]["running"]) == ("suspended", True)
    assert "event" not in [each["id"] for each in status["alerts"]]

    console.reporting = False
    console.run(_BLIND_ROUNDS + 1)
    assert_event_is_not_running(console, "too few homes are reporting")
    assert "is not followed, because too few homes are reporting" in said(console)


def test_an_order_is_not_in_force_without_a_forecast(new_console):
    console = new_console(inputs=False)
    console.api("orders", {"program": "market", "cap_kw": 1000})
    console.run()
    assert "in force" not in said(console)
    assert "not followed, because no weather forecast covers now" in said(console)
    assert "not steered just now" in console.api("events", EVENT)["warnings"][-1]


@pytest.mark.parametrize("fault", ["rounds have stopped", "broker cannot be reached"])
def test_nothing_is_in_force_while_no_signal_reaches_the_homes(console, fault):
    console.api("orders", {"program": "track", "objective": "wholesale"})
    console.run()
    status = console.api("status")
    assert (status["steering"], status["power_kw"]) == (True, pytest.approx(3000, rel=0.2))
    if stopped := "rounds" in fault:
        console.clock.time_s += 600
    else:
        console.service.supervisor.exchange.connection.online.clear()
    status = console.api("status")
    assert (status["steering"], status["power_kw"] is None) == (False, stopped)
    assert fault in said(console)
    assert "in force" not in said(console)


def test_system_shows_the_alerts(console):
    console.service.alerts.set("backup", "The backup <b>failed</b>.")
    assert "The backup &lt;b&gt;failed" in console.browser.get("/system").text


def test_a_service_whose_first_round_never_ends_does_not_go_on_starting(console):
    assert console.api("status")["in_force"]["state"] == "starting"
    console.clock.time_s += 3600
    assert "not followed, because the service's rounds have stopped" in said(console)
