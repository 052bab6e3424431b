"""The pages in a browser: Now while the service comes and goes, and all of them on a phone."""

import re
from contextlib import ExitStack

import pytest

from aggregator.fleet.passwords import Access
from aggregator.imaging.files import SOURCE
from aggregator.web.server import dashboard
from tests.console import at
from tests.served import Served


def sign_in(page, url, password):
    page.goto(url)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")
    page.wait_for_selector("#plot .main-svg")


@pytest.mark.long
@pytest.mark.paced
def test_now_stays_current_through_rounds_an_alert_and_a_restart_or_says_so(tmp_path, page):
    def comes_up_to(site):
        """To the time of a round that has yet to run. The page is never loaded again."""
        later = site.next_round()["time"][11:19]
        shown = "document.getElementById('terms').parentNode.innerText.slice(-9)"
        page.wait_for_function(f"() => {shown} >= '{later}'")

    with ExitStack() as stack:
        site = Served(stack, tmp_path).start()
        sign_in(page, site.url, site.password)
        page.evaluate("window.sameLoad = true")
        first = site.next_round()["round"]
        while site.call("status")["round"] < first + 100:
            comes_up_to(site)
        assert page.inner_text("#state") == "Moving load to cheap hours"
        assert page.is_hidden("#lost")

        (site.fleet.path / "inbox/realtime/bad.csv").write_text("nothing of use\n")
        page.wait_for_selector("#live .alert:has-text('bad.csv')")
        site.process.kill()
        page.wait_for_selector("#lost:has-text('What is shown is old')")
        comes_up_to(site.start())
        assert (page.is_hidden("#lost"), page.evaluate("window.sameLoad")) == (True, True)

        site.call("orders", {"program": "track", "objective": "wholesale"}, status=201)
        page.wait_for_selector("#orders :text-is('in force')")
        page.select_option("#program", "none")
        page.dblclick("button:text-is('Order')")
        page.wait_for_selector("text=Order 2 is stored")
        assert len(site.call("orders")["orders"]) == 2
        Access(site.fleet).new_password()
        page.wait_for_url("**/login")


_TOO_SMALL = """[...document.querySelectorAll("a, button, input, select, summary")]
  .filter((each) => each.checkVisibility() && !each.matches("p a:not(.button), span a, #plot *"))
  .filter((each) => Math.min(each.offsetWidth, each.offsetHeight) < 44)
  .map((each) => each.outerHTML)"""


@pytest.mark.long
def test_on_a_phone_every_page_fits_and_every_target_is_44_px(console, page):
    console.api("orders", {"program": "none"})
    console.api("events", {"start": at("15:00"), "end": at("16:00")})
    console.run()
    page.set_viewport_size({"width": 360, "height": 740})
    sign_in(page, url := console.stack.enter_context(dashboard(console.service)), console.password)
    for path in (
        *("", "events", "events/1", "history", "statement", "devices", "updates", "system"),
        *("release", "accounts", "login"),
    ):
        page.goto(f"{url}/{path}")
        assert page.evaluate(_TOO_SMALL) == [], path
        too_wide = "parts => parts.filter(each => each.scrollWidth > each.clientWidth + 1).length"
        assert page.eval_on_selector_all("html, section", too_wide) == 0, path


def test_every_script_of_ours_is_a_module_with_a_scope_of_its_own():
    templates = (SOURCE / "aggregator/web/templates").glob("*.html")
    tags = [tag for path in templates for tag in re.findall("<script.*?>", path.read_text())]
    assert [tag for tag in tags if 'type="module"' not in tag] == [
        '<script src="{{ plotly }}" defer>'
    ]
