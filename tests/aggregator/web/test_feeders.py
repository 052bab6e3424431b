"""A service with three feeders, through its API and pages. Each home draws 3 kW."""

from contextlib import ExitStack
from urllib.parse import urlencode

import numpy as np
import pytest

from aggregator.fleet.feeders import Assignment, write_assignment
from aggregator.service.loop import Service
from aggregator.tally.rounds import CohortSum
from aggregator.web.app import make_app
from shared.events import EVENT
from shared.programs import CONTROL_POWER, DEMAND, POWER, PROGRAMS
from shared.wire import UNITS
from tests.console import TODAY, Browser, Console, at, words

ODD = "<b>Elm & 3rd/../"
FEEDER_OF = {1: "North", 2: "South", 3: ODD, 4: "Tiny"}
SIZES = {1: 400, 2: 400, 3: 800, 4: 10}
CAPS = "[feeders.north]\ncap_kw = 2400\n[feeders.South]\ncap_kw = 2000\nother_kw = 600\n"


class Divided(Console):
    def __init__(self, stack, path, config=CAPS):
        super().__init__(stack, path, config)
        self.silent, self.signals = set(), {}
        with self.fleet.store.writing() as database:
            write_assignment(database, Assignment(FEEDER_OF))

    def run(self, rounds=4, step_s=10, may_rest=False):
        exchange = self.service.supervisor.exchange
        exchange.connection.online.wait(30)
        exchange.sizes, exchange.unmasker.attendance.present = SIZES, lambda: SIZES
        exchange.broadcast = lambda sent: self.signals.update({each.cohort: each for each in sent})
        exchange.gather = lambda _: [
            self._answer(each) for each in self.signals.values() if each.cohort not in self.silent
        ]
        for _ in range(rounds):
            self.clock.time_s += step_s
            self.signals.clear()
            self.service._run_round(self.clock.now_s(), may_rest)
            self.service.feeders["North"].steering.setup.solver.submit(int).result()
        self.service._watch_over()

    def _answer(self, signal):
        homes, kw = SIZES[signal.cohort], {POWER: 3, DEMAND: 3, CONTROL_POWER + 10: 0.3}
        sums = [
            [0] * (field.slots - 1) + [kw.get(field.kind, 0) * homes * UNITS]
            for field in signal.fields
        ]
        sums = np.concatenate(sums).astype(np.int64)
        return CohortSum(signal.cohort, homes, sums if homes >= signal.quorum else None)

    def restart(self):
        self.service.__exit__()
        self.service = self.stack.enter_context(Service(self.fleet, self.clock))
        self._script = Browser(make_app(self.service), "127.0.0.2").client

    def rows(self):
        return {each["name"]: each for each in self.api("feeders")["feeders"]}

    def alerts(self):
        return {each["id"]: each["text"] for each in self.api("status")["alerts"]}

    def sheds_kw(self):
        feeders = self.service.feeders.items()
        return {
            name: own.steering.events[0].shed_kw for name, own in feeders if own.steering.events
        }


@pytest.fixture
def fleet(tmp_path):
    with ExitStack() as stack:
        (fleet := Divided(stack, tmp_path)).run()
        yield fleet


def test_the_table_has_the_nearest_to_its_cap_first_and_the_fleet_is_the_sum(fleet):
    rows = fleet.rows()
    assert list(rows) == ["South", "North", ODD, "Tiny"]
    assert rows["North"]["cap_used"] == pytest.approx(1200 / 2400)
    assert rows["South"]["cap_used"] == pytest.approx((1230 + 600) / 2000)
    assert rows["Tiny"]["joined"]["to"] == "South"
    assert "the quorum of 20 needs 23" in fleet.alerts()["joined Tiny"]
    assert fleet.api("status")["power_kw"] == pytest.approx(3 * 1610)
    (day,) = fleet.api("ledger")["days"]
    assert (day["rounds"], day["epsilon"]) == (4, pytest.approx(4, rel=1e-3))

    page = fleet.browser.get("/feeders")
    assert words(page).index("South") < words(page).index("North")
    assert "<b>Elm" not in page.text
    link = page.text.split('href="/feeder?')[3].split('"')[0]
    assert f"Feeder {ODD}" in words(own := fleet.browser.get(f"/feeder?{link}"))
    assert "<b>Elm" not in own.text
    assert fleet.browser.get("/feeder?name=Nowhere").status_code == 404
    assert 'feeder_cap_kw{feeder="North"} 2400' in fleet.browser.get("/metrics").text


def test_a_meter_is_its_feeders_alone_and_a_wrong_name_costs_no_other(fleet):
    for _ in range(3):
        answer = fleet.api("meters", {"power_kw": {"north": 2300, "Nowhere": 1, "Tiny": 1}})
        fleet.api("meter", {"power_kw": 9000})
        fleet.run(1)
    assert (answer["taken"], sorted(answer["refused"])) == (1, ["Nowhere", "Tiny"])
    first, second = list(fleet.rows().values())[:2]
    assert (first["name"], first["load_kw"], second["meter"]) == ("North", 2300, None)
    assert first["meter"]["other_kw"] == pytest.approx(1100, rel=0.1)
    assert "whole meter" in fleet.alerts()


def test_a_reading_in_watts_is_refused_and_one_far_over_the_cap_is_taken(fleet):
    answer = fleet.api("meters", {"power_kw": {"North": 2_300_000, "South": 6000}})
    assert (answer["taken"], list(answer["refused"])) == (1, ["North"])
    error = fleet.api("meter", {"feeder": "North", "power_kw": 240_000}, status=400)["error"]
    assert "cap of 2,400. Give both in kW" in error
    fleet.run(1)
    assert fleet.rows()["North"]["meter"] is None


@pytest.mark.parametrize(("cap_kw", "warned"), [(2400, False), (2500, True)])
def test_an_order_over_the_feeders_own_cap_is_warned_of(fleet, cap_kw, warned):
    order = fleet.api("orders", {"program": "market", "cap_kw": cap_kw, "feeder": "North"})
    assert any("own cap of 2,400 kW" in each for each in order["warnings"]) == warned


def test_a_feeder_over_its_cap_by_its_meter_is_named_even_if_it_is_not_tallied(fleet):
    fleet.silent = {1}
    for _ in range(12):
        fleet.api("meter", {"feeder": "North", "power_kw": 2500})
        fleet.run(1, 60)
    over = {key: text for key, text in fleet.alerts().items() if key.startswith("cap")}
    assert list(over) == ["cap on feeder North"]
    assert "too few homes are reporting" in over["cap on feeder North"]


def test_an_event_on_one_feeder_reaches_it_alone_and_outlasts_a_restart(fleet):
    event = fleet.api("events", {"end": at("14:00"), "feeders": ["north"]})
    assert 0 < event["offered_kw"] < fleet.api("events", {"end": at("14:00")})["offered_kw"] / 2
    fleet.api("events/2", method="DELETE")
    for _ in range(2):
        fleet.run(12, 60)
        assert [cohort for cohort, each in fleet.signals.items() if each.values[EVENT:]] == [1]
        assert fleet.api("events/1")["running"]
        fleet.restart()
    fleet.silent = {1}
    fleet.run(1)
    assert fleet.service.feeders["North"].estimate.homes == 400
    assert fleet.api("events/1")["measured"]["power_kw"] == pytest.approx(1200, rel=0.1)
    assert fleet.api("events/1/tallies")["homes"] == 400
    assert [each["id"] for each in fleet.api("events?feeder=South")["events"]] == [2]
    for body, cause in (
        ({"feeders": ["Tiny"]}, "joined to feeder South"),
        ({"feeders": ["Nrth"]}, "there is no feeder 'Nrth'"),
        ({"feeders": []}, "feeders: "),
        ({"feeders": [""]}, "there is no feeder"),
        ({"feeders": ["North"], "shed_kw": 7000}, "cannot draw over 6,400"),
    ):
        assert cause in fleet.api("events", {"end": at("15:00")} | body, status=400)["error"]
    changed = fleet.api("events/1", {"feeders": ["South"]}, "PATCH", 400)
    assert "cannot be changed" in changed["error"]


def test_an_order_in_kw_is_shared_out_and_the_others_make_up_for_a_silent_feeder(fleet):
    fleet.api("events", {"start": at("15:00"), "end": at("17:00"), "shed_kw": 600})
    fleet.run()
    before = fleet.sheds_kw()
    assert sum(before.values()) == pytest.approx(600)
    assert before[ODD] > 1.5 * before["North"]
    fleet.silent = {3}
    fleet.run(8)
    after = fleet.sheds_kw()
    assert after["North"] + after["South"] == pytest.approx(600)
    assert [cohort for cohort, each in fleet.signals.items() if not each.values] == [3]


def test_a_feeder_whose_round_fails_stops_no_other(fleet, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fleet.service.feeders["South"].steering, "open_round", lambda *_: 1 / 0)
        fleet.run()
        assert {cohort for cohort, each in fleet.signals.items() if each.values} == {1, 3}
        assert "ZeroDivisionError" in fleet.alerts()["round on feeder South"]
        assert fleet.rows()["South"]["in_force"]["state"] == "not followed"
        assert fleet.api("status")["round"] == fleet.clock.now_s()
    fleet.run()
    assert "round on feeder South" not in fleet.alerts()
    assert all(each.values for each in fleet.signals.values())


def test_a_feeders_own_order_comes_first_and_a_release_before_that(fleet):
    fleet.api("orders", {"program": "market", "cap_kw": 900, "feeder": "North"})
    fleet.api("orders", {"program": "track", "peak_kw": 4000})
    regulate = {"program": "regulate", "capacity_kw": 50, "feeder": "North"}
    assert "for the whole fleet" in fleet.api("orders", regulate, status=400)["error"]
    fleet.restart()
    fleet.run()
    programs = [each.program for each in fleet.signals.values()]
    assert (
        programs.count(PROGRAMS["market"]) == 1 == (fleet.signals[1].program == PROGRAMS["market"])
    )
    rows = fleet.rows()
    assert rows["South"]["terms"]["peak_kw"] + rows[ODD]["terms"]["peak_kw"] == pytest.approx(3100)
    assert (rows["North"]["in_force"]["order"], fleet.api("status")["in_force"]["order"]) == (1, 2)
    fleet.api("release", {})
    fleet.run(1)
    assert not any(each.values for each in fleet.signals.values())


def test_a_cap_is_held_under_no_program_and_a_far_feeder_is_left_alone(fleet):
    fleet.api("orders", {"program": "none"})
    fleet.run(8, 60)
    rows = fleet.rows()
    assert rows["South"]["in_force"]["headline"] == "Steering for the feeder's cap"
    assert (rows["South"]["steering"], rows[ODD]["steering"]) == (True, False)


def test_a_resting_feeder_skips_rounds_while_another_is_steered(tmp_path):
    config = '[track]\nobjective = "total"\ncomfort_cost = 10\nstart_cost = 10\n'
    with ExitStack() as stack:
        fleet = Divided(stack, tmp_path, config)
        fleet.run()
        fleet.api("events", {"end": at("14:00"), "feeders": ["North"]})
        fleet.run(6, may_rest=True)
        assert list(fleet.signals) == [1]
        assert fleet.api("status")["power_kw"] == pytest.approx(3 * 1610, rel=0.02)
        # One silent round of a resting feeder is not counted again in the others' rounds.
        fleet.silent = {3}
        fleet.run(1, 300, may_rest=True)
        fleet.silent = set()
        fleet.run(6, may_rest=True)
        assert "cohort 3" not in fleet.alerts()


def test_the_feeders_statements_add_up_to_the_fleets(fleet):
    fleet.run(40)
    fleet.restart()
    fleet.run(40)
    fleet.service._runner.flush()
    whole = fleet.api(f"statements/{TODAY}")
    queries = (urlencode({"feeder": name}) for name in ("North", "South", ODD))
    parts = [fleet.api(f"statements/{TODAY}?{query}") for query in queries]
    assert sum(each["energy_kwh"] for each in parts) == pytest.approx(whole["energy_kwh"], rel=0.01)
    assert parts[0]["energy_kwh"] == pytest.approx(whole["energy_kwh"] * 400 / 1610, rel=0.01)
    assert parts[0]["tallied_hours"] == pytest.approx(84 * 10 / 3600)


def test_a_fleet_with_no_feeders_shows_none(console):
    console.run()
    assert console.api("feeders") == {"feeders": []}
    assert "Feeder" not in words(console.browser.get("/events"))
    assert "has no feeders" in console.api("offers?feeder=North", status=400)["error"]
    with console.fleet.store.reading() as database:
        assert database.execute("SELECT count(*) FROM feeder_periods").fetchone() == (0,)
