"""A change can be sent twice, is refused if its basis has changed, and asks if it is for good."""

import io

import pytest

from aggregator.service.feeds.fetching import FeedState
from tests.console import at, form_in, words

ORDER = {"program": "none", "end": at("18:00")}
EVENT = {"start": at("15:00"), "end": at("16:00"), "shed_kw": 200}


def test_an_order_or_an_event_that_is_sent_twice_is_stored_once(console):
    browser = console.browser
    order, event = browser.form("/", "/do/order") | ORDER, browser.form("/events") | EVENT
    del event["ask"]
    for _ in range(2):
        assert "Order 1 is stored" in words(browser.post("/do/order", order))
        assert browser.post("/events", event).request.path == "/events/1"
        console.clock.time_s += 1
    assert (console.api("orders", ORDER)["id"], console.api("events", EVENT)["id"]) == (1, 1)
    now = {"end": at("13:00")}
    assert console.api("events", now)["id"] == 2
    console.clock.time_s += 5
    assert console.api("events", now)["id"] == 2
    assert [len(console.api(each)[each]) for each in ("orders", "events")] == [1, 2]

    console.api("orders", {"program": "track"})
    assert console.api("orders", ORDER)["id"] == 3, "it has something to override again"
    assert console.api("events", EVENT | {"shed_kw": 300})["id"] == 3


def test_a_change_from_an_old_page_is_refused(console):
    browser = console.browser
    console.api("events", EVENT)
    console.api("release", {})
    order, resume = (browser.form("/", f"/do/{each}") for each in ("order", "resume"))
    change = browser.form("/events/1")
    del change["ask"]
    console.api("events/1", {"shed_kw": 300}, "PATCH")
    console.api("resume", {})
    console.clock.time_s += 1
    console.api("release", {})

    for action, form in (
        ("/do/order", order | ORDER),
        ("/do/resume", resume),
        ("/events/1", change | {"end": at("17:00")}),
        ("/events/1", change | {"cancel": "it"}),
    ):
        assert "since you looked, so nothing was done" in words(browser.post(action, form))
    event = console.api("events/1")
    assert (event["shed_kw"], event["end"][11:16], event["state"]) == (300, "16:00", "coming")
    assert (console.api("status")["released"], console.api("orders")["orders"]) == (True, [])

    console.api(f"orders?basis={order['basis']}", ORDER, status=409)
    console.api(f"resume?basis={resume['basis']}", {}, status=409)
    console.api(f"events/1?basis={change['basis']}", method="DELETE", status=409)
    for _ in range(2):
        console.api(f"events/1?basis={event['basis']}", {"shed_kw": 50}, "PATCH")
    console.api(f"orders?basis={console.api('orders')['basis']}", ORDER)


def test_a_start_in_the_past_is_asked_about_and_every_question_has_the_times(console):
    browser = console.browser
    console.service._steering.setup.estimate = console.service.estimate.of_size(1000)
    asked = browser.submit("/events", start=at("09:00"), end=at("13:00"), shed_kw="100")
    assert console.api("events")["events"] == []
    assert "09:00" in words(asked)
    assert "is in the past. So it begins at once" in words(asked)
    assert "100 kW from Wed 16 Jul 2025, 12:00 until 13:00" in words(asked)
    assert "12:00 until 13:00" in words(browser.post("/events", form_in(asked, "/events")))

    asked = browser.submit("/", "/do/order", **ORDER, start=at("09:00"))
    assert "from Wed 16 Jul 2025, 09:00 until 18:00" in words(asked)


def test_cancelling_asks_first_and_can_be_sent_twice(console):
    browser = console.browser
    console.api("orders", ORDER)
    console.api("events", EVENT)
    for page, link, action, outcome in (
        ("/", "/orders/1/cancel", "/do/cancel", "was gone already"),
        ("/events/1", "/events/1/cancel", "/events/1", "Event 1 is cancelled"),
    ):
        text = browser.get(page).text
        assert (f'href="{link}"' in text, 'name="cancel"' in text) == (True, False)
        asked = browser.get(link)
        assert "until 1" in words(asked)
        browser.post(action, form_in(asked, action))
        assert outcome in words(browser.post(action, form_in(asked, action)))
    assert (console.api("orders")["orders"], console.api("events/1")["state"]) == ([], "cancelled")


@pytest.mark.parametrize("homes", [0, 1000])
def test_an_event_that_no_fleet_could_give_is_refused(console, homes):
    console.service._steering.setup.estimate = console.service.estimate.of_size(homes)
    for change, cause in (
        ({"shed_kw": 999_999_999}, "cannot draw over " + ("16,000" if homes else "1,600,000")),
        ({"shed_kw": 0.0001}, "shed_kw: give 1 or more"),
        ({"end": at("15:01")}, "at least 5 minutes"),
    ):
        assert cause in console.api("events", EVENT | change, status=400)["error"]


def test_a_refused_form_keeps_its_input_and_names_the_field_as_the_page_does(console):
    browser = console.browser
    typed = {"start": at("15:00"), "end": at("16:00"), "shed_kw": "0"}
    refused = browser.submit("/events", **typed)
    assert form_in(refused, "/events").items() >= typed.items()
    assert "“Shed”: give 1 or more." in words(refused)
    refused = browser.submit("/", "/do/order", program="none", end=at("09:00"))
    assert "“Until”: it must be after the start" in words(refused)
    assert form_in(refused, "/do/order")["end"] == at("09:00")

    file = io.BytesIO(b"a,b\n1,2\n"), "prices.csv"
    refused = browser.submit("/system", "/do/upload", kind="realtime", file=file, node="NORTH")
    assert form_in(refused, "/do/upload")["node"] == "NORTH"
    assert '"realtime" selected' in refused.text


def test_going_back_from_a_question_keeps_the_input(console):
    typed = {"start": at("15:00"), "end": at("16:00"), "shed_kw": "9000"}
    back = console.browser.submit("/events", **typed).text.split('">Go back')[0].rpartition('"')[2]
    page = console.browser.get(back.replace("&amp;", "&"))
    assert form_in(page, "/events").items() >= typed.items()


def test_a_wrong_keys_hint_is_from_that_routes_keys(console):
    def error(route, body):
        return console.api(route, body, status=400)["error"]

    assert error("events", EVENT | {"cohort": 2}).endswith(
        "The keys are end, feeders, shed_kw, start."
    )
    assert error("events", EVENT | {"shed": 2}).endswith("Did you mean shed_kw?")
    assert error("orders", ORDER | {"starts": 2}).endswith("Did you mean start?")


def test_a_feed_can_be_fetched_now(console):
    fetcher, asked = console.service.fetcher, []
    fetcher.states = lambda: [FeedState("mine", "prices", False, None, 0, "It failed.")]
    assert "Fetch now" in words(console.browser.get("/system"))
    assert "no feed named" in words(console.browser.submit("/system", "/do/fetch", feed="other"))
    fetcher.fetch_now = asked.append
    console.browser.submit("/system", "/do/fetch", feed="mine")
    console.api("feeds/mine/fetch", {}, status=202)
    assert asked == ["mine", "mine"]


def test_a_form_that_is_sent_again_does_not_undo_a_cancellation_or_note_a_second_release(console):
    order = console.browser.form("/", "/do/order") | ORDER
    console.browser.post("/do/order", order)
    console.api("orders/1", method="DELETE")
    assert "since you looked" in words(console.browser.post("/do/order", order))
    for _ in range(2):
        console.api("release", {})
    actions = [each["action"] for each in console.api("actions")["actions"]]
    assert actions.count("released the fleet") == 1
