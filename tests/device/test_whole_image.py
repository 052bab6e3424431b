"""A built image's files on MicroPython in real time, with a real broker and a real browser."""

import json
import queue
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.imaging.files import code_files, own_files
from aggregator.imaging.image import Flash
from aggregator.imaging.installation import Installation
from aggregator.mqtt.broker import EmbeddedBroker
from aggregator.mqtt.connection import Connection
from aggregator.mqtt.processes import free_port, start_child, stop_child
from aggregator.tally.unmasking import sign_signal
from hil.benches.micropython import micropython_command, micropython_environment
from hil.fakes.home_network import datagram_socket
from hil.fakes.stepped_board import unpack
from shared import topics
from shared.programs import POWER, PROGRAMS
from shared.wire import Field, Signal, decode_report
from tests.aggregator.imaging.boards import micropython_bin, wait_for
from tests.device.rig import PIN, enrolled_device


@pytest.fixture(scope="module")
def site(tmp_path_factory, micropython):
    folder = tmp_path_factory.mktemp("site")
    fleet, keys = enrolled_device(folder / "fleet")
    (folder / "micropython.bin").write_bytes(micropython_bin())
    base, reports = Flash.of_micropython(folder / "micropython.bin"), queue.Queue()
    with ExitStack() as stack:
        keep = stack.enter_context
        ntp = keep(datagram_socket()).getsockname()
        installation = Installation(wifi="home", pin=PIN, ntp=ntp, page_port=free_port())
        files = own_files(installation, base.chip, keys) | code_files()
        base.with_files(files, 4).save(folder / "image.bin")
        unpack(Flash.of_image(folder / "image.bin").files(), folder / "flash")

        keep(closing(EmbeddedBroker(fleet)))
        board = start_child(
            [*micropython_command(), "-m", "hil.fakes.boot", str(folder / "flash"), "25"],
            env=micropython_environment(),
            stdout=keep((folder / "console").open("wb")),
        )
        stack.callback(stop_child, board)
        address = [("127.0.0.1", fleet.identity.port)]
        collector = CollectorFolder(fleet.collector_path(1))
        sender = keep(
            closing(Connection(address, fleet.tls_files, [topics.cohort_sum("+")], print))
        )
        keep(
            closing(
                Connection(
                    address,
                    collector.tls_files,
                    [topics.report(1, "+")],
                    lambda _, payload, __: reports.put(payload),
                )
            )
        )
        wait_for(lambda: "the page is at" in (folder / "console").read_text())

        def steer():
            """Until it answers, which it does not in its first seconds. Gives rounds and report."""
            rounds = set()
            while len(rounds) < 60:
                rounds.add(now_s := int(time.time()))
                fields = (Field(POWER, 1, 800, 500_000),)
                signal = Signal(1, now_s, 60, 180, 20, 33, 0, PROGRAMS["track"], fields, (1.0, 0.0))
                sender.publish(topics.signal(1), sign_signal(signal, fleet.signer))
                try:
                    return rounds, reports.get(timeout=1)
                except queue.Empty:
                    pass
            raise AssertionError((folder / "console").read_text())

        url = f"http://127.0.0.1:{installation.page_port}/"
        yield SimpleNamespace(url=url, steer=steer, flash=folder / "flash", device=int(keys.name))
        assert "Traceback" not in (folder / "console").read_text()


def test_the_occupant_can_do_everything_from_a_phone(site, page):
    def saved(**wanted):
        path = site.flash / "settings.dat"
        wait_for(
            lambda: (
                path.exists()
                and wanted.items() <= json.loads(path.read_text().splitlines()[0])["body"].items()
            )
        )

    def enter(label, text):
        page.get_by_label(label).first.fill(text)
        page.keyboard.press("Tab")

    def shows(text):
        expect(page.locator("body")).to_contain_text(text, timeout=30_000, use_inner_text=True)

    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(site.url)
    for pin, text in ("1111", "That is not the PIN."), (PIN, "The setpoint asks for 24.0 °C"):
        page.get_by_label("PIN").fill(pin)
        page.get_by_role("button", name="Unlock").click()
        shows(text)

    enter("Cool to", "23.5")
    enter("Comfort band", "2")
    page.get_by_label("Comfort or saving").fill("0.8")
    saved(cool_c=23.5, tolerance_c=2, slider=0.8)
    page.get_by_label("Show °F").check()
    shows("77.0 °F")
    expect(page.get_by_label("Comfort band")).to_have_value("3.6")
    page.get_by_label("Mode").select_option("heat")
    enter("Heat to", "68.9")
    saved(mode="heat", heat_c=20.5, fahrenheit=True)

    page.get_by_role("button", name="Add a change").click()
    row = page.locator(".change")
    row.get_by_label("Sun").uncheck()
    row.get_by_label("From").fill("06:30")
    row.get_by_label("Heat to").fill("64.4")
    page.get_by_role("button", name="Save").click()
    saved(schedule=[[63, 390, 23.5, 18]])
    shows("The schedule asks for 64.4 °F")

    page.get_by_label("Override temperature").fill("71.6")
    page.get_by_role("button", name="Start").click()
    shows("71.6 °F for 2 hours more")
    site.steer()
    shows("track program is asking this home to use less power")
    shows("ε = 0.5")
    page.get_by_label("Opt out").check()
    shows("You have opted out")
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    page.reload()
    page.get_by_role("button", name="End").click()
    saved(override_s=0, opted_out=True)


def test_it_joins_the_broker_over_tls_and_answers_a_signal(site):
    rounds, report = site.steer()
    number, device, _, slots = decode_report(report)
    assert (number in rounds, device, len(slots)) == (True, site.device, 4)
