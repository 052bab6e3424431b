"""What the User Guide and the Definition of OpenADR 3.1.0 ask of a VEN, and how 3.0 differs."""

from contextlib import closing

import pytest

from aggregator.storage.key_values import write_value
from tests.aggregator.service.openadr.test_version3 import OPENAPI
from tests.device.rig import MONDAY_S
from tests.utility import Vtn3, moment

HOUR, DAY = 3600, 86_400
NOON = MONDAY_S + 12 * HOUR
SHED = "SIMPLE", 1
DEMAND = {"payloadType": "DEMAND"}


@pytest.fixture
def vtn(fleet):
    with closing(Vtn3(OPENAPI if OPENAPI.exists() else None)) as vtn:
        fleet.start(vtn.settings, limits="track")
        yield vtn
        assert vtn.faults == []


def described(payload_type, **fields):
    return {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": payload_type, **fields}


def reported(vtn, field="id"):
    """For each report, the ids of its intervals, or their values."""
    return [
        [e["id"] if field == "id" else e["payloads"][0]["values"][0] for e in each["intervals"]]
        for report in vtn.reports
        for each in report["resources"]
    ]


def test_the_programs_units_apply_where_the_event_has_none(fleet, vtn):
    units = [described("PRICE", units="MWH"), described("IMPORT_CAPACITY_LIMIT", units="MW")]
    vtn.program = {"payloadDescriptors": units}
    vtn.call("price", NOON, "PT1H", ("PRICE", 80))
    own = [described("PRICE", units="KWH")]
    vtn.call("own", NOON + HOUR, "PT1H", ("PRICE", 0.25), payloadDescriptors=own)
    vtn.call("cap", NOON, "PT1H", ("IMPORT_CAPACITY_LIMIT", 2))
    fleet.run()
    assert [fleet.feeds.prices.value_at(NOON + s) for s in (0, HOUR)] == [80, 250]
    assert [each.terms.given()["peak_kw"] for each in fleet.orders.pending()] == [2000]


def test_no_unit_is_guessed_while_the_program_cannot_be_read(fleet, vtn):
    vtn.program = {"payloadDescriptors": [described("IMPORT_CAPACITY_LIMIT", units="MW")]}
    vtn.call("known", NOON, "PT1H", ("IMPORT_CAPACITY_LIMIT", 2))
    fleet.run(30)
    vtn.call("new", NOON + HOUR, "PT1H", ("IMPORT_CAPACITY_LIMIT", 3))
    for vtn.program_status, caps_kw in (500, [2000]), (200, [2000, 3000]):
        fleet.run(600, 600)
        assert sorted(each.terms.given()["peak_kw"] for each in fleet.orders.pending()) == caps_kw
        assert bool(fleet.alert("openadr opt-out")) == (len(caps_kw) == 1)


@pytest.mark.parametrize(("ours", "taken"), [("$", False), ("USD", False), ("€", True)])
def test_prices_in_another_currency_are_refused(fleet, vtn, ours, taken):
    fleet.start(vtn.settings, currency=ours)
    vtn.program = {"payloadDescriptors": [described("PRICE", currency="EUR")]}
    vtn.call("price", NOON, "PT1H", ("PRICE", 0.25))
    fleet.run(30)
    assert (fleet.feeds.first_gap_s("prices", NOON) > NOON) == taken
    assert taken or f"in EUR, and the fleet's are in {ours}" in fleet.alert("openadr opt-out")


def test_a_first_interval_at_the_beginning_of_time_starts_with_its_event(fleet, vtn):
    vtn.call("a", NOON, "PT1H", SHED)
    vtn.events["a"]["intervals"][0]["intervalPeriod"] = {"start": "0001-01-01T00:00:00"}
    fleet.run(30)
    assert fleet.sheds() == [(12, 13, None)]


def test_the_refusal_of_a_positive_dispatch_names_the_setting_that_accepts_it(fleet, vtn):
    vtn.call("a", NOON, "PT1H", ("DISPATCH_SETPOINT_RELATIVE", 250))
    fleet.run(30)
    assert 'set openadr.dispatch = "positive"' in fleet.alert("openadr opt-out")
    fleet.start(vtn.settings, dispatch="positive")
    fleet.run(30)
    assert fleet.sheds() == [(12, 13, 250)]


def test_reports_have_names_of_their_own_and_one_that_fails_stops_no_other(fleet, vtn):
    for name in "abc":
        vtn.call(name, MONDAY_S, "PT10M", SHED, reportDescriptors=[DEMAND])
    vtn.refused_events = {"a"}
    fleet.run(900, 300)
    assert ([each["eventID"] for each in vtn.reports], fleet.alert()) == (["b", "c"], False)
    assert "event a: 127.0.0.1 answered reports with status 400" in fleet.alert("openadr report")
    vtn.refused_events = set()
    fleet.run(30)
    assert (len(vtn.reports), fleet.alert("openadr report")) == (3, False)
    assert all("flock" in each["reportName"] for each in vtn.reports)


@pytest.mark.parametrize("strict", [True, False])
def test_events_for_our_targets_and_for_everyone_are_followed(fleet, vtn, strict):
    vtn.hides_targeted = strict
    for at, targets in enumerate([{}, *({"targets": [e]} for e in ("north", "east", "south"))]):
        vtn.call(f"e{at}", NOON + 2 * HOUR * at, "PT1H", SHED, **targets)
    fleet.start(vtn.settings, targets=["north", "east"])
    fleet.run(30)
    assert [start for start, _, _ in fleet.sheds()] == [12, 14, 16]


def test_a_token_is_asked_for_where_and_as_it_was_agreed(fleet, vtn):
    vtn.token_path, wanted = "/private/token", {"scope": "read_all", "audience": "https://vtn"}
    fleet.start(vtn.settings, token_url=vtn.url + vtn.token_path, **wanted)
    fleet.run(30)
    assert not fleet.alert()
    assert wanted.items() <= dict(vtn.requests)["/auth/token"].items()


def test_the_secret_is_not_sent_without_tls_if_the_vtn_has_it(fleet, vtn):
    url = vtn.url.replace("http:", "https:")
    fleet.start(vtn.settings, url=url, token_url=f"{vtn.url}/auth/token")
    fleet.run(30)
    assert ("has no TLS" in fleet.alert(), vtn.tokens) == (True, [])


@pytest.mark.parametrize(
    ("count", "start", "duration"),
    [(5001, MONDAY_S - 9 * DAY, "PT1H"), (201, "0001-01-01", "PT0S")],
)
def test_events_that_are_over_or_cancelled_keep_out_no_new_one(fleet, vtn, count, start, duration):
    for at in range(count):
        vtn.call(f"old{at}", start, duration, SHED, checked=False)
    vtn.call("new", NOON, "PT1H", SHED)
    fleet.run(30)
    assert fleet.sheds() == [(12, 13, None)]
    assert dict(vtn.requests)["/events"]["active"] == "true"


def test_over_200_current_events_are_refused(fleet, vtn):
    for at in range(201):
        vtn.call(f"e{at}", NOON, "PT1H", SHED, checked=False)
    fleet.run(30)
    assert "over 200" in fleet.alert()


def test_an_event_that_is_no_longer_active_is_finished_and_reported(fleet, vtn, monkeypatch):
    monkeypatch.setattr("random.randint", max)
    late = {"randomizeStart": "PT10M"}
    vtn.call("a", MONDAY_S, "PT30M", SHED, period=late, reportDescriptors=[DEMAND])
    fleet.run(1500, 300)
    fleet.run(240, 240)
    vtn.events.clear()  # The VTN's clock is half a minute ahead.
    fleet.run(30)
    fleet.run(300, 300)
    assert (len(fleet.sheds()), reported(vtn)) == (1, [[0]])


def test_a_null_is_the_same_as_a_field_left_out(fleet, vtn):
    nulls = {"period": {"randomizeStart": None}, "duration": None, "checked": False}
    vtn.call("a", NOON, "PT1H", SHED, reportDescriptors=[DEMAND | {"frequency": None}], **nulls)
    fleet.run(30)
    assert fleet.sheds() == [(12, 13, None)]


@pytest.mark.parametrize("duration", ["PT0S", None])
def test_in_3_0_no_duration_is_no_end_and_a_report_names_its_program(fleet, vtn, duration):
    vtn.hides_targeted, group = False, [{"type": "GROUP", "values": ["north"]}]
    vtn.call(
        "a", MONDAY_S, duration, SHED, reportDescriptors=[DEMAND], targets=group, checked=False
    )
    fleet.run(30)
    assert "no duration" in fleet.alert("openadr opt-out")
    fleet.start(vtn.settings, version="3.0", targets=["north"])
    fleet.run(HOUR, 1200)
    assert (len(fleet.sheds()), vtn.reports[0]["programID"]) == (1, "p")
    assert dict(vtn.requests)["/events"].keys() == {"programID", "skip", "limit"}


@pytest.mark.parametrize(
    ("shape", "descriptor", "means_kw"),
    [
        ("empty payloads", {}, [[2.5, 8.5]]),
        ("implied", {"repeat": -1}, [[2.5], [8.5], [14.5], [20.5]]),
        ("implied", {"numIntervals": 2}, [[2.5, 8.5]]),
        ("no period", {"frequency": 0}, [[5.5], [17.5]]),
        ("endless", {"frequency": 0}, [[5.5], [17.5]]),
    ],
)
def test_an_event_may_ask_only_for_reports(fleet, vtn, shape, descriptor, means_kw):
    duration = "P9999Y" if shape == "endless" else "PT30M"
    vtn.call("a", MONDAY_S, duration, reportDescriptors=[DEMAND | descriptor])
    count = {"empty payloads": 2, "endless": 1}.get(shape, 0)
    vtn.events["a"]["intervals"] = [{"id": at, "payloads": []} for at in range(count)]
    if shape == "no period":
        del vtn.events["a"]["intervalPeriod"]
    fleet.run(30)
    assert not fleet.alert("openadr opt-out")
    fleet.run(2 * HOUR + 300, 300)
    assert reported(vtn, "value") == means_kw


@pytest.mark.parametrize(
    ("descriptor", "reports"),
    [
        ({}, [[0, 1, 2, 3, 4, 5, 6]]),
        ({"startInterval": 5}, [[5, 6]]),
        ({"numIntervals": 3}, [[4, 5, 6]]),
        ({"startInterval": 1, "numIntervals": 3}, [[1, 2, 3]]),
        ({"frequency": 3}, [[0, 1, 2], [3, 4, 5], [6]]),
        ({"frequency": 2, "repeat": 2}, [[0, 1], [2, 3]]),
        (
            {"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3},
            [[0, 1], [2, 3], [4, 5]],
        ),
        (
            {"startInterval": 2, "numIntervals": 3, "frequency": 1, "repeat": 3},
            [[0, 1, 2], [1, 2, 3], [2, 3, 4]],
        ),
    ],
)
def test_a_descriptor_shapes_the_reports_as_in_the_guide(fleet, vtn, descriptor, reports):
    vtn.call("a", MONDAY_S, "PT5M", *[SHED] * 7, reportDescriptors=[DEMAND | descriptor])
    fleet.run(2400, 300)
    assert reported(vtn) == reports


@pytest.mark.parametrize(
    ("descriptor", "words"),
    [(DEMAND | {"historical": False}, "a forecast of DEMAND"), ({"payloadType": "GHG"}, "not GHG")],
)
def test_a_report_that_cannot_be_given_raises_an_alert(fleet, vtn, descriptor, words):
    vtn.call("a", MONDAY_S, "PT10M", SHED, reportDescriptors=[descriptor])
    fleet.run(30)
    alert, sheds = fleet.alert("openadr report"), fleet.sheds()
    fleet.run(900, 300)
    assert (vtn.reports, len(sheds), words in str(alert)) == ([], 1, True)


@pytest.mark.parametrize("packed", [False, True])
def test_a_daily_tariff_repeats_three_days_ahead(fleet, vtn, packed):
    prices = [hour / 8 for hour in range(24)]
    day = ("P1D", ("PRICE", *prices)) if packed else ("PT1H", *(("PRICE", e) for e in prices))
    vtn.call("tariff", MONDAY_S - 400 * DAY, *day, duration="P9999Y")
    for _ in range(2):
        fleet.run(5 * DAY, 5 * DAY)
        fleet.feeds.load()
        assert fleet.feeds.first_gap_s("prices", fleet.time_s) == fleet.time_s + 3 * DAY
        assert fleet.feeds.prices.value_at(fleet.time_s + DAY + 7 * HOUR) == 875


def test_repeats_end_with_the_event_and_each_pass_is_reported(fleet, vtn):
    steps = SHED, ("SIMPLE", 0)
    vtn.call("a", MONDAY_S + 900, "PT30M", *steps, duration="PT2H15M", reportDescriptors=[DEMAND])
    fleet.run(30)
    assert fleet.sheds() == [(0.25, 0.75, None), (1.25, 1.75, None), (2.25, 2.5, None)]
    fleet.run(3 * HOUR, 900)
    assert reported(vtn) == [[0, 1], [0, 1], [0]]


def test_a_release_of_the_fleet_does_not_end_the_agreement_to_a_repeating_event(fleet, vtn):
    vtn.call("a", NOON, "PT12H", SHED, ("SIMPLE", 0), duration="P9999Y")
    fleet.run(30)
    fleet.orders.set_released(True, "operator")
    fleet.run(DAY, DAY)
    assert [start for start, _, _ in fleet.sheds()] == [36, 60, 84]
    assert not fleet.alert("openadr opt-out")


def test_a_further_repeat_does_not_weigh_again_the_sheds_that_were_agreed(fleet, vtn):
    vtn.call("a", NOON, "P1D", ("DISPATCH_SETPOINT_RELATIVE", -300, *[0] * 23), duration="P9999Y")
    fleet.run(30)
    fleet.offers.kw = lambda start_s, _: 50 if start_s < fleet.time_s + DAY else None
    fleet.run(DAY, DAY)
    assert [start for start, _, _ in fleet.sheds()] == [36, 60, 84]


def test_repeats_that_are_too_many_are_refused(fleet, vtn):
    vtn.call("a", NOON, "PT1S", SHED, ("SIMPLE", 0), duration="P9999Y")
    fleet.run(30)
    assert "repeats to over 2,000 intervals" in fleet.alert("openadr opt-out")


def test_an_event_that_an_earlier_release_stored_keeps_its_start_and_its_reports(fleet, vtn):
    vtn.call("a", "0001-01-01", "PT10M", SHED, SHED, reportDescriptors=[DEMAND | {"frequency": 1}])
    intervals = [[at, MONDAY_S + 600 * at - 600, MONDAY_S + 600 * at] for at in range(2)]
    spans = [["level", *each[1:], 1] for each in intervals]
    call = {"modification": 1000, "spans": spans, "intervals_s": intervals}
    call |= {"report_types": ["DEMAND"], "report_every": 1}
    taken = {name: {"call": call | {"id": name}, "reported": 1} for name in ("a", "unlisted")}
    with fleet.folder.store.writing() as database:
        write_value(database, "openadr 1", {"party": f"3.1 {vtn.url} flock", "taken": taken})
    fleet.start(vtn.settings)
    fleet.run(630, 630)
    periods = [each["resources"][0]["intervals"][0]["intervalPeriod"] for each in vtn.reports]
    assert [each["start"][:16] for each in periods] == [moment(MONDAY_S).isoformat()[:16]] * 2
