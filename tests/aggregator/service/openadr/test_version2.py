"""Our VEN against openleadr's VTN, which checks every message against the standard's schemas."""

import os
import time
from contextlib import ExitStack

import pytest

from aggregator.errors import RunError
from aggregator.service.openadr import payloads
from aggregator.service.openadr.calls import instant_s
from aggregator.service.openadr.payloads import node
from tests.brokers import eventually
from tests.device.rig import MONDAY_S, enrolled_device
from tests.served import Served
from tests.utility import Vtn, objects

HOUR = 3600
NOON = MONDAY_S + 12 * HOUR
LEVELS = {"1": 100, "2": 400, "3": "most"}


@pytest.fixture
def vtn(fleet, monkeypatch):
    vtn = Vtn(fleet.folder, fleet, monkeypatch).start()
    fleet.start(vtn.settings, levels=LEVELS)
    fleet.run()
    assert not fleet.alert()
    yield vtn
    vtn.stop()


def test_an_event_is_called_changed_and_cancelled_and_each_change_is_answered(fleet, vtn):
    vtn.call("a", NOON, (HOUR, 1), (HOUR, 0), (2 * HOUR, 3))
    fleet.run(1500)
    assert fleet.sheds() == [(12, 13, 100), (14, 16, None)]
    first = fleet.events.pending()[-1].event.id
    vtn.call("a", NOON, (2 * HOUR, 2), number=1)
    fleet.run()
    assert (fleet.sheds(), fleet.events.pending()[0].event.id) == ([(12, 14, 400)], first)
    fleet.time_s = NOON + HOUR
    vtn.cancel("a")
    fleet.run(1500)
    assert (fleet.sheds(), fleet.events.steering[0].end_s) == ([], NOON + HOUR + 30)
    assert vtn.decisions == [("a", number, "optIn", 200) for number in range(3)]


def test_a_vtn_that_is_down_at_the_start_is_tried_until_it_answers(fleet, monkeypatch):
    vtn = Vtn(fleet.folder, fleet, monkeypatch)
    fleet.start(vtn.settings)
    fleet.run(900)
    assert "could not be reached" in fleet.alert()
    vtn.start().call("a", NOON, (HOUR, 1))
    fleet.run(180)
    vtn.stop()
    assert (fleet.alert(), fleet.sheds()) == (False, [(12, 13, None)])


def test_a_restart_of_either_side_loses_nothing_and_repeats_nothing(fleet, vtn):
    vtn.call("kept", NOON, (HOUR, 1))
    vtn.call("lost", NOON + 2 * HOUR, (HOUR, 1))
    fleet.run(900)
    fleet.start(vtn.settings, levels=LEVELS)
    fleet.run(900)
    assert (vtn.registrations, len(set(vtn.answers)), len(fleet.events.listed())) == (1, 2, 2)
    kept = [each for each in vtn.events if each.event_descriptor.event_id == "kept"]
    vtn.stop()
    fleet.run(1800)
    assert len(fleet.sheds()) == 2, "what was called stands while the VTN is away"
    vtn.start(kept)
    fleet.run(900)
    assert not fleet.alert()
    assert (vtn.registrations, fleet.sheds(), len(fleet.events.listed())) == (2, [(12, 13, 100)], 2)
    assert vtn.readings == [(MONDAY_S + 300 * period, period) for period in range(15)]


def test_a_lower_modification_number_is_refused(fleet, vtn):
    for number, level in (5, 1), (4, 2):
        vtn.call("a", NOON, (HOUR, level), number=number)
        fleet.run()
    assert (fleet.sheds(), vtn.answers[-1][1::2]) == ([(12, 13, 100)], (4, 450))


@pytest.mark.parametrize("others", [[], ["b"]])
def test_an_event_that_is_missing_from_the_list_is_cancelled(fleet, vtn, others):
    for name in "a", *others:
        vtn.call(name, NOON + 2 * HOUR * (name == "b"), (HOUR, 1))
    fleet.run()
    vtn.drop("a")
    fleet.run(660)
    assert fleet.sheds() == [(14, 15, 100)] * len(others)


def test_no_duration_is_no_end(fleet, vtn):
    vtn.call("a", MONDAY_S + HOUR, (0, 1))
    fleet.run(30 * HOUR, 1800)
    assert not fleet.alert("openadr opt-out")
    assert fleet.sheds() == [(1, 34, 100)]


def test_a_random_start_is_drawn_once(fleet, vtn):
    for name in "abcd":
        vtn.call(name, NOON + 2 * HOUR * "abcd".index(name), (HOUR, 1), start_after_s=1800)
    fleet.run()
    drawn = fleet.sheds()
    assert all(start % 2 <= 0.5 and end == pytest.approx(start + 1) for start, end, _ in drawn)
    assert len({round(start % 2, 5) for start, _, _ in drawn}) > 2
    fleet.start(vtn.settings, levels=LEVELS)
    vtn.call("a", NOON, (HOUR, 1), start_after_s=1800, number=1)
    fleet.run()
    assert fleet.sheds() == drawn


def test_the_lower_priority_number_wins_but_zero_is_the_last(fleet, vtn):
    vtn.call("none", NOON, (4 * HOUR, 3), priority=0)
    vtn.call("second", NOON + HOUR, (2 * HOUR, 2), priority=2)
    vtn.call("first", NOON + 2 * HOUR, (HOUR, 0), priority=1)
    fleet.run()
    assert fleet.sheds() == [(12, 13, None), (13, 14, 400), (15, 16, None)]


def power(scale):
    attributes = objects.PowerAttributes()
    return objects.Measurement(
        "powerReal", "RealPower", "W", scale=scale, power_attributes=attributes
    )


def test_dispatch_limits_and_prices_become_events_caps_and_prices(fleet, vtn):
    vtn.call("shed", NOON, (HOUR, -0.3), signal=("LOAD_DISPATCH", "delta"), unit=power("M"))
    vtn.call("cap", NOON, (HOUR, 900), signal=("LOAD_DISPATCH", "setpoint"), unit=power("k"))
    vtn.call("dear", NOON, (HOUR, 0.25), (900, 0), signal=("ELECTRICITY_PRICE", "price"))
    for _ in range(2):
        fleet.run()
        (order,) = fleet.orders.pending()
        assert (order[1:3], order.terms.cap_kw) == ((NOON, NOON + HOUR), 900)
        assert fleet.sheds() == [(12, 13, 300)]
        fleet.feeds.load()
        assert [fleet.feeds.prices.value_at(NOON + s) for s in (0, HOUR)] == [250, 0]
        fleet.start(vtn.settings)
    fleet.start(None)
    fleet.run()
    assert (fleet.orders.pending(), fleet.sheds()) == ([], [])


def test_it_opts_out_of_what_it_cannot_give_and_only_answers_a_test(fleet, vtn):
    delta = "LOAD_DISPATCH", "delta"
    vtn.call("too deep", NOON, (HOUR, -501), signal=delta)
    vtn.call("more load", NOON, (HOUR, 50), signal=delta)
    vtn.call("unknown", NOON, (HOUR, 1), signal=("CHARGE_STATE", "setpoint"))
    vtn.call("drill", NOON, (HOUR, 1), test_event=True)
    fleet.run()
    opted = {name: choice for name, _, choice, _ in vtn.answers}
    assert (fleet.sheds(), opted.pop("drill")) == ([], "optIn")
    assert list(opted.values()) == ["optOut"] * 3
    assert "asks for 501 kW, and the offer is 500" in fleet.alert("openadr opt-out")


def test_it_opts_out_of_an_event_that_is_deepened_beyond_the_offer(fleet, vtn):
    for number, (kw, sheds) in enumerate([(300, [(12, 13, 300)]), (501, [])]):
        vtn.call("a", NOON, (HOUR, -kw), signal=("LOAD_DISPATCH", "delta"), number=number)
        fleet.run()
        assert fleet.sheds() == sheds
    assert [each[1:3] for each in vtn.answers] == [(0, "optIn"), (1, "optOut")]


@pytest.mark.parametrize("part", ["event", "cap"])
def test_an_operator_who_cancels_a_part_opts_out_of_it_all_for_good(fleet, vtn, part):
    signal = ("SIMPLE", "level") if part == "event" else ("LOAD_DISPATCH", "setpoint")
    vtn.call("a", NOON, (HOUR, 1), (HOUR, 2), signal=signal)
    fleet.run()
    if part == "event":
        fleet.events.cancel(fleet.events.pending()[0].event.id, "operator")
    else:
        fleet.orders.cancel(fleet.orders.pending()[0].id, "operator")
    fleet.start(vtn.settings, levels=LEVELS)
    fleet.run(1200, 300)
    vtn.call("a", NOON + 40 * HOUR, (HOUR, 1), number=1, signal=signal)
    fleet.run(30 * HOUR, 6 * HOUR)
    assert (fleet.sheds(), fleet.orders.pending()) == ([], [])
    assert [each[1:3] for each in vtn.decisions] == [(0, "optIn"), (0, "optOut"), (1, "optOut")]


def test_a_running_event_stays_the_same_one_when_another_that_split_it_is_dropped(fleet, vtn):
    vtn.call("long", NOON, (4 * HOUR, 1))
    vtn.call("short", NOON + HOUR, (HOUR, 2), priority=1)
    fleet.run()
    fleet.time_s = NOON + 3 * HOUR
    running = fleet.events.pending()
    vtn.drop("short")
    fleet.run()
    assert fleet.events.pending() == running


def test_a_refusal_is_reconsidered_when_its_cause_has_gone(fleet, vtn):
    fleet.orders.set_released(True, "operator")
    vtn.call("level", NOON, (HOUR, 1))
    vtn.call("dispatch", NOON + 2 * HOUR, (HOUR, 300), signal=("LOAD_DISPATCH", "delta"))
    fleet.run()
    assert fleet.sheds() == []
    fleet.orders.set_released(False, "operator")
    fleet.run()
    assert fleet.sheds() == [(12, 13, 100)]
    for sign, sheds in ("positive", [(14, 15, 300)]), ("negative", []):
        fleet.start(vtn.settings, levels=LEVELS, dispatch=sign)
        fleet.run()
        assert fleet.sheds()[1:] == sheds


def test_a_report_that_is_asked_for_once_takes_nothing_from_a_standing_one(fleet, vtn):
    (standing,) = fleet.ven._desk.memory.requests.values()
    standing.back_s = HOUR
    fleet.run(3000, 300)
    specifier = node("ei:reportSpecifier", node("ei:reportSpecifierID", payloads.SPECIFIER))
    asked = node("oadrReportRequest", node("ei:reportRequestID", "once"), specifier)
    fleet.ven._session._take(payloads.decode(payloads.encode(node("oadrCreateReport", asked))))
    fleet.run(900)
    assert [kw for _, kw in vtn.readings] == list(range(12))
    assert "once" not in fleet.ven._desk.memory.requests


@pytest.mark.parametrize("lacking", ["certificate", "authority", "both"])
def test_neither_side_talks_to_a_stranger(fleet, vtn, tmp_path, lacking):
    stranger = str(enrolled_device(tmp_path / "other")[0].tls_files[0])
    none = {"certificate": None, "key": None}
    more = {"certificate": none, "authority": {"authority": stranger}}
    fleet.start(vtn.settings, **more.get(lacking, none | {"authority": None}))
    vtn.call("a", NOON, (HOUR, 1))
    fleet.run()
    assert (bool(fleet.alert()), fleet.sheds()) == (True, [])


def test_a_time_is_utc_unless_it_says_otherwise(monkeypatch):
    monkeypatch.setitem(os.environ, "TZ", "Asia/Tokyo")
    time.tzset()
    texts = "2025-07-14T12:00:00Z", "2025-07-14T07:00:00.000-05:00", "2025-07-14T12:00:00"
    found = set(map(instant_s, texts))
    monkeypatch.undo()
    time.tzset()
    assert found == {NOON}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (
            b'<!DOCTYPE a [<!ENTITY b "c">]><a><oadrSignedObject><b>&b;</b></oadrSignedObject></a>',
            "plain",
        ),
        (b"<!DOCTYPE a><a><oadrSignedObject><b/></oadrSignedObject></a>", "plain XML"),
        (b"<a>" * 100_000, "plain XML"),
        (b"<html></html>", "not OpenADR"),
        (b"<a>%s</a>" % (b" " * 2**20), "over 1 MiB"),
        (
            b"<a><oadrSignedObject><b>%s</b></oadrSignedObject></a>" % (b"<oadrEvent/>" * 201),
            "over 200",
        ),
    ],
    ids=range(6),
)
def test_xml_is_read_within_limits_and_with_no_entities(body, words):
    with pytest.raises(RunError, match=words):
        payloads.calls_in(payloads.decode(body))


@pytest.mark.long
@pytest.mark.paced
def test_homes_on_a_real_broker_shed_for_the_vtn_through_restarts(tmp_path, monkeypatch):
    with ExitStack() as stack:
        # At the usual ε, noise may hide a control group of about ten homes.
        served = Served(stack, tmp_path, cohorts=3, epsilon=100)
        clock, vtn = served.clock, Vtn(served.fleet, served.clock, monkeypatch).start()
        stack.callback(vtn.stop)
        keys = "".join(f'openadr.{key} = "{text}"\n' for key, text in vtn.settings.items())
        keys += "events.control_share = 0.15\n"
        served.configure(f'{keys}fleet.largest_unit_kw = 8\n[[schedule]]\nprogram = "none"')

        def wait_for_answers(*numbers):
            eventually(lambda: len(vtn.decisions) >= len(numbers), 60)
            assert tuple(number for _, number, _, _ in vtn.decisions) == numbers

        def event(**wanted):
            def found():
                listed = served.call("events")["events"]
                return listed and wanted.items() <= listed[0].items() and listed

            (only,) = eventually(found, 60)
            return only

        served.start()
        usual_kw, start_s = served.mean_power_kw(300), int(clock.now_s())
        vtn.call("a", start_s, (2 * HOUR, 3))
        called = event(state="on", source="openadr")
        wait_for_answers(0)
        served.live_through(200)
        served.process.kill()
        served.process.wait()
        served.start()
        vtn.call("a", start_s, (HOUR, 3), number=1)
        eventually(lambda: event()["end"] < called["end"], 60)
        wait_for_answers(0, 1)
        events = vtn.events
        vtn.stop()
        served.live_through(300)
        vtn.answers.clear()
        vtn.start(events)
        assert served.mean_power_kw(600) < 0.92 * usual_kw
        wait_for_answers(1)  # The restarted VTN is told again.
        vtn.cancel("a")
        ended = event(state="cancelled")

        measured = served.call(f"events/{ended['id']}")["measured"]
        assert measured["tallied_hours"] > 0.15, "two periods or more"
        samples = served.query("SELECT time_s FROM control_samples")
        assert sum(at_s + 150 >= start_s for (at_s,) in samples) >= 2
        wait_for_answers(1, 2)
        readings = eventually(lambda: len(vtn.readings) > 4 and list(vtn.readings), 120)
        stored = dict(served.query("SELECT start_s, round(power_kw, 1) FROM periods"))
        times_s = [at_s for at_s, _ in readings]
        assert times_s == [s for s in sorted(stored) if times_s[0] <= s <= times_s[-1]]
        assert readings == [(s, stored[s]) for s in times_s]
