"""`settle` with a running service: what it asks for, what it hands back, and what that changes."""

import json
from datetime import timedelta

import numpy as np
import pytest

from aggregator.fleet.feeder_sizes import Layout
from aggregator.fleet.folder import FleetFolder
from aggregator.models.events import Event
from aggregator.mqtt.processes import free_port
from aggregator.planning.feeder import Feeder, NameplateBias, Reading
from aggregator.service.events import Called
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from aggregator.service.settlements import Settlement, save_settlement
from tests.aggregator.web.test_events import NOON_S, TODAY, Still, api, times  # noqa: F401
from tests.metered import Town

TOTALS = {"method": "comparison", "homes": 900, "shed_kw": 500, "low_kw": 450, "high_kw": 550}


@pytest.fixture
def ended(api, monkeypatch):  # noqa: F811
    api.call("events", times("15:00", "18:00"), status=201)
    assert "has not run to its end" in api.call("events/1/settlement", TOTALS, status=400)["error"]
    api.service.clock.time_s += 11 * 3600
    monkeypatch.setenv("THERMOFLOCK_TOKEN", api.token)
    return api


def tallied(service, town, homes):
    """The units draw 1.1 times their nameplates, and the service had taken 1.05 for that."""
    power_kw = np.repeat(town.power_kw[: town.enrolled].sum(axis=0) - 30, 3) * 1.05 / 1.1
    steered = np.repeat(town.day == str(TODAY - timedelta(1)), 3)
    with service.fleet.store.writing() as database:
        for at, kw in enumerate(power_kw.tolist()):
            database.execute(
                "INSERT OR REPLACE INTO periods (start_s, program, homes, power_kw, reference_kw,"
                " nameplate_bias) VALUES (?, 'track', ?, ?, ?, 1.05)",
                (int(town.time_s[0]) + 300 * at, homes, kw, kw if steered[at] else None),
            )


@pytest.mark.long
def test_the_totals_reach_the_report_the_statement_and_the_estimator(
    ended, thermoflock, tmp_path, page
):
    service = ended.service
    town = Town(str(TODAY - timedelta(7)), str(TODAY), (40, 35), noise=0.05).steer(str(TODAY))
    tallied(service, town, 40)
    options = "settle", *town.write(tmp_path), "--service", ended.url, "--json"
    (found,) = json.loads(thermoflock(*options).stdout)["events"]
    assert found["steered_days"] == [str(TODAY - timedelta(1))]
    assert ended.call("events/1")["settled"] is None, "nothing is sent unasked"

    for _ in range(2):
        thermoflock(*options, "--send")
    settled = ended.call("events/1")["settled"]
    assert settled["shed_kw"] == found["shed_kw"] == pytest.approx(24, rel=0.1)
    assert settled["nameplate_bias"] == pytest.approx(1.1, abs=0.005)
    assert sum("settled event 1" in e["action"] for e in ended.call("actions")["actions"]) == 1
    assert ended.call("statements/today")["settled_events"] == [settled]
    assert f"{found['shed_kw']:g}" in ended.call("statements/today.csv")
    with service.fleet.store.writing() as database:
        database.execute("INSERT INTO ledger VALUES (?, 1, 1)", (str(TODAY),))
    month = thermoflock("statement", f"{TODAY:%Y-%m}", "--dir", service.fleet.path).stdout
    assert month.split()[-5:-1] == ["15:00", "to", "18:00", f"{found['shed_kw']:.0f}"]
    stored = b"".join(e.read_bytes() for e in service.fleet.path.rglob("*") if e.is_file())
    assert b"shed_kw" in stored
    assert b'"m001"' not in stored
    page.goto(ended.url)
    page.get_by_label("Password").fill(ended.password)
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Statement").click()
    page.locator("#settled").get_by_role("link").click()
    assert page.inner_text("#settled h2") == f"Settled at {found['shed_kw']:.0f} kW"

    # 1.1 give or take 0.033, against the prior's 1 give or take 0.1.
    now_s = int(service.clock.now_s())
    service._run_round(now_s)
    assert service.estimate.feeder.nameplate_bias == pytest.approx(1.09, abs=0.005)
    recorded = "SELECT nameplate_bias FROM periods WHERE start_s = ?"
    with service.fleet.store.reading() as database:
        assert database.execute(recorded, (now_s,)).fetchone()[0] == service.feeds.settled.value
    assert ended.call("events/1/settlement", method="DELETE")["settled"] is None
    service._run_round(now_s + 10)
    assert service.estimate.feeder.nameplate_bias == 1

    tallied(service, town, 42)
    assert "42 thermostats reported, and 40 meters" in thermoflock(*options, "--send").stderr
    assert ended.call("events/1")["settled"]["nameplate_bias"] is None
    other = "--event", f"{TODAY}T15:00/17:00", "--send"
    assert "no ended event just like" in thermoflock(*options, *other, status=2).stderr


def test_an_event_on_a_feeder_is_settled_on_its_homes_alone(ended, thermoflock, tmp_path):
    service = ended.service
    service._runner.layout = Layout({"North": {2: 25}, "South": {3: 15}})
    with service.fleet.store.writing() as database:
        database.execute("""INSERT INTO event_feeders VALUES (1, '["North"]')""")
    town = Town(str(TODAY - timedelta(7)), str(TODAY), (40, 35), noise=0.05).steer(str(TODAY))
    options = "settle", *town.write(tmp_path), "--service", ended.url, "--json", "--send"
    assert "Add a column feeder" in thermoflock(*options, "--feeder", "North", status=2).stderr
    rows = (
        f"{e.meter},{e.group},{'NORTH' if n < 25 else 'South'}\n"
        for n, e in enumerate(town.members)
    )
    (tmp_path / "members.csv").write_text("meter,group,feeder\n" + "".join(rows))
    assert "events on feeder North are left out" in thermoflock(*options, status=2).stderr
    thermoflock(*options, "--feeder", "South", status=2)

    found = json.loads(thermoflock(*options, "--feeder", "north").stdout)
    assert (found["enrolled_homes"], found["left_out"]) == (25, {})
    assert found["shed_kw"] == pytest.approx(25 * 0.6, rel=0.1)
    (settled,) = ended.call("statements/today?feeder=North")["settled_events"]
    assert (settled["homes"], settled["feeders"]) == (25, ["North"])
    assert ended.call("statements/today?feeder=South")["settled_events"] == []


def test_a_total_of_a_few_homes_is_not_sent(ended, thermoflock, tmp_path):
    files = Town(str(TODAY - timedelta(7)), str(TODAY), (19, 35)).write(tmp_path)
    done = thermoflock("settle", *files, "--service", ended.url, "--send", status=2)
    assert "nothing is sent: a total of under 20 homes" in done.stderr


def test_the_service_takes_nothing_but_plausible_totals(ended):
    for changes, words in (
        ({"readings": [1, 2]}, "readings"),
        ({"homes": 19}, "homes"),
        ({"shed_kw": 600}, "from low_kw to high_kw"),
        ({"shed_kw": 20_000, "high_kw": 30_000}, "cannot draw over"),
        ({"nameplate_bias": 1.1}, "together"),
        ({"nameplate_bias": 11, "bias_sigma": 0.1}, "nameplate_bias"),
    ):
        assert words in ended.call("events/1/settlement", TOTALS | changes, status=400)["error"]
    assert ended.call("events/1")["settled"] is None


def test_a_restart_keeps_the_bias_and_its_withdrawal(tmp_path):
    fleet, clock = FleetFolder.create(tmp_path / "fleet", port=free_port()), Still()
    set_up_service(fleet, "UTC")
    found = Settlement(**TOTALS, nameplate_bias=1.2, bias_sigma=0.1)
    for expected, settlement in (None, found), (1.1, None), (1, None):
        with Service(fleet, clock) as service:
            assert (service.feeds.settled and service.feeds.settled.value) == pytest.approx(
                expected
            )
            service.events.add_once(Called(Event(0, NOON_S, NOON_S + 3600)), "tests")
            save_settlement(fleet.store, 1, settlement, "tests")


def test_a_feeders_meter_outweighs_a_settlement_for_a_day():
    feeder, bias = Feeder(0.95, reading=Reading(1000, 500)), NameplateBias(1.1, 0.02)
    assert feeder.with_bias(bias, 80_000) is feeder
    later = feeder.with_bias(bias, 90_000)
    assert (later.nameplate_bias, later.bias_sigma) == (1.1, pytest.approx(0.02))
