"""Our VEN against a stand-in that holds it to the OpenAPI file of 3.1, where there is one."""

import os
from contextlib import closing
from pathlib import Path

import pytest

from aggregator.programs.terms import Terms
from tests.conftest import ROOT
from tests.device.rig import MONDAY_S
from tests.utility import Vtn3, moment

NOON = MONDAY_S + 12 * 3600
OPENAPI = Path(
    os.environ.get("THERMOFLOCK_OPENADR3", ROOT.parent / "shared/notes/openadr3/openadr3.yaml")
)


@pytest.fixture
def vtn(fleet):
    with closing(Vtn3(OPENAPI if OPENAPI.exists() else None)) as vtn:
        fleet.start(vtn.settings, levels={"1": 100, "2": 400}, limits="track")
        yield vtn
        assert vtn.faults == []


@pytest.mark.skipif(not OPENAPI.exists(), reason="set THERMOFLOCK_OPENADR3 to the OpenAPI file")
def test_the_stand_in_refuses_what_the_file_does(vtn):
    for method, path, body in ("get", "/events?limit=51", ""), ("post", "/reports", "{}"):
        with pytest.raises(Exception, match=r"maximum of 50|required"):
            vtn._answer(method, path, {"Content-Type": "application/json"}, body)


def test_each_interval_follows_the_last_unless_it_has_its_own_start(fleet, vtn):
    vtn.call("a", NOON, "PT1H", ("SIMPLE", 1), ("SIMPLE", 2, 0), ("SIMPLE", 2), ("SIMPLE", 1))
    own = {"start": moment(NOON + 5 * 3600).isoformat(), "duration": "PT30M"}
    vtn.events["a"]["intervals"][2]["intervalPeriod"] = own
    fleet.run()
    assert fleet.sheds() == [(12, 13, 100), (13, 13.5, 400), (17, 17.5, 400), (17.5, 18.5, 100)]


def test_now_for_ever_and_both_ways_to_cancel(fleet, vtn):
    for cancel in (lambda: vtn.call("a", "0001-01-01", "PT0S")), vtn.events.clear:
        vtn.call("a", "0001-01-01", "P9999Y", ("SIMPLE", 1))
        began = (fleet.time_s + 30 - MONDAY_S) / 3600
        fleet.run(600)
        assert fleet.sheds() == [(began, began + 4, 100)]
        cancel()
        fleet.run()
        assert fleet.sheds() == []


def test_zero_is_the_first_priority_and_in_a_tie_the_deeper_wins(fleet, vtn):
    vtn.call("none", NOON, "PT3H", ("SIMPLE", 2))
    vtn.call("tied", NOON, "PT4H", ("SIMPLE", 1))
    vtn.call("first", NOON + 3600, "PT1H", ("SIMPLE", 1), priority=0)
    fleet.run()
    assert fleet.sheds() == [(12, 13, 400), (13, 14, 100), (14, 15, 400), (15, 16, 100)]


def test_a_random_start_goes_either_way_and_every_page_is_read(fleet, vtn):
    for day in range(60):
        period = {"randomizeStart": "PT10M"}
        vtn.call(f"e{day}", NOON + 86_400 * day, "PT1H", ("SIMPLE", 1), period=period)
    fleet.run()
    shifts_min = [60 * (start % 24 - 12) for start, _, _ in fleet.sheds()]
    assert (len(shifts_min), -10.01 < min(shifts_min) < 0 < max(shifts_min) < 10.01) == (60, True)


def test_dispatch_limits_and_prices_by_their_units_and_past_a_bad_event(fleet, vtn):
    units = [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "PRICE", "units": "MWH"}]
    vtn.call("bad", NOON, "PT1H", ("SIMPLE", "high"))
    vtn.call("worse", NOON, "soon", ("SIMPLE", 1), checked=False)
    vtn.call("shed", NOON, "PT1H", ("DISPATCH_SETPOINT_RELATIVE", -250), duration="PT2H")
    vtn.call("cap", NOON, "P9999Y", ("IMPORT_CAPACITY_LIMIT", 900))
    vtn.call("dear", NOON, "PT1H", ("PRICE", 80), payloadDescriptors=units)
    fleet.run()
    (order,) = fleet.orders.pending()
    assert (order.end_s, order.terms.given()) == (None, {"program": "track", "peak_kw": 900})
    assert (fleet.sheds(), fleet.feeds.prices.value_at(NOON)) == ([(12, 14, 250)], 80)
    assert fleet.alert("openadr opt-out").count("cannot be read") == 2


def test_a_report_is_sent_once_though_its_reply_is_lost_and_its_token_expires(fleet, vtn):
    wanted = [{"payloadType": each, "aggregate": True} for each in ("DEMAND", "USAGE")]
    vtn.call("a", MONDAY_S + 3600, "PT30M", ("SIMPLE", 1), ("SIMPLE", 2), reportDescriptors=wanted)
    fleet.run(7000, 100)
    vtn.expired, vtn.lose_reply = len(vtn.tokens), True
    fleet.run(600)
    fleet.start(vtn.settings)
    fleet.run(600)
    ((resource,),) = (each["resources"] for each in vtn.reports)
    values = [[e["values"][0] for e in each["payloads"]] for each in resource["intervals"]]
    assert (resource["resourceName"], values) == ("AGGREGATED_REPORT", [[14.5, 7.2], [20.5, 10.2]])
    assert (fleet.alert(), fleet.alert("openadr report")) == (False, False)


def test_a_wrong_secret_raises_an_alert_that_does_not_quote_it(fleet, vtn):
    fleet.start(vtn.settings, client_secret="not it")
    fleet.run()
    assert ("credentials with status 401" in fleet.alert(), "not it" in fleet.alert()) == (
        True,
        False,
    )


def test_steps_are_weighed_together_and_a_level_yields_to_a_number(fleet, vtn):
    vtn.call("steps", NOON, "PT4H", ("DISPATCH_SETPOINT_RELATIVE", -401, -402, -403, -404))
    vtn.call("both", NOON + 5 * 3600, "PT1H", ("SIMPLE", 2))
    dispatch = {"type": "DISPATCH_SETPOINT_RELATIVE", "values": [-50]}
    vtn.events["both"]["intervals"][0]["payloads"].append(dispatch)
    fleet.run()
    assert fleet.sheds() == [(17, 18, 50)]
    assert "steps, because it asks for 402 kW" in fleet.alert("openadr opt-out")


def test_a_limit_does_not_lift_the_operators_lower_cap(fleet, vtn):
    fleet.orders.add(Terms(program="market", cap_kw=150), NOON, NOON + 3600, "operator")
    vtn.call("cap", NOON - 3600, "PT3H", ("IMPORT_CAPACITY_LIMIT", 5000))
    fleet.run()
    programs = [fleet.orders.terms_at(NOON + 3600 * hour).given_settings() for hour in (-1, 0, 1)]
    assert programs == [{"peak_kw": 5000}, {"cap_kw": 150}, {"peak_kw": 5000}]


def test_the_most_intervals_are_taken_a_few_hundred_at_a_time(fleet, vtn):
    limits = (("IMPORT_CAPACITY_LIMIT", 900 + at % 2) for at in range(2000))
    vtn.call("caps", NOON, "PT15M", *limits, checked=False)
    fleet.run(30)
    assert len(fleet.orders.pending()) == 200
    vtn.events.clear()
    fleet.run(30)
    assert fleet.orders.pending() == []
