import socket
from contextlib import ExitStack

import pytest

from hil.fakes.stepped_board import state_request
from tests.device.rig import MONDAY_S, PIN, stepped_home


@pytest.fixture
def home(tmp_path, micropython):
    with stepped_home(tmp_path) as started:
        started.time_s = None
        started.run(10)
        yield started
        assert "Traceback" not in started.console()


def status(home, request):
    return int(home.board.visit(home.port, request)[9:12] or 0)


def test_nothing_is_shown_or_changed_without_the_pin(home):
    for pin in "", "0000", PIN + "1":
        reply = home.board.visit(home.port, state_request(pin, settings={"mode": "off"}))
        assert reply.startswith(b"HTTP/1.0 403")
        assert reply.endswith(b"\r\n\r\n")
    assert home.state()["settings"]["mode"] == "cool"


def test_after_five_wrong_pins_there_is_one_try_a_minute(home):
    assert [status(home, state_request("0000")) for _ in range(6)] == [403] * 5 + [429]
    assert status(home, state_request(PIN)) == 429
    home.run(60)
    assert [status(home, state_request(pin)) for pin in (PIN, "0000", "0000")] == [200, 403, 429]


def test_bad_requests_change_nothing(home):
    before = home.state()["settings"]
    start = f"POST /state HTTP/1.1\r\nX-Pin: {PIN}\r\nContent-Length: ".encode()
    for request, expected in [
        (b"GET /credentials.json HTTP/1.1\r\n\r\n", 404),
        (b"\xff\0\r\n\r\n", 404),
        (start + b"9999999999999999999999\r\n\r\n", 413),
        (start + b"\xff\r\n\r\n", 0),
        (start + b"1\r\n\r\n{", 400),
        (start + b"2\r\n\r\n[]", 400),
        (start + b"900\r\n\r\n" + b"[" * 900, 400),
        (start + b'3\r\n\r\n"\xff"', 400),
        (state_request(PIN, settings=7), 400),
        (state_request(PIN, settings={"mode": "off", "cool_c": 2}), 400),
        (state_request(PIN, settings={"indoor_c": 30}), 400),
        (state_request(PIN, time_s=10**30, indoor_c=30), 200),
    ]:
        assert status(home, request) == expected, request
    state = home.state()
    assert (state["settings"], state["indoor_c"], state["minute"]) == (before, 24, None)


def test_stalled_clients_delay_neither_control_nor_the_occupant(home):
    home.board.room_c = 30
    home.run(288)
    with ExitStack() as stack:
        links = []
        for _ in range(6):
            links.append(
                stack.enter_context(socket.create_connection(("127.0.0.1", home.port), 20))
            )
            links[-1].sendall(b"GET / HT")
            home.run(0.06, 20)
        home.run(4)
        assert home.state()["running"] == 1
        home.run(10)
        assert [link.recv(1) for link in links] == [b""] * 6


def test_a_phone_sets_the_clock_when_nothing_else_has(home):
    state = home.state(time_s=MONDAY_S + 600, settings={"schedule": [[1, 5, 27, 18]]})
    assert (state["minute"], state["source"], state["setpoint_c"]) == (10, "schedule", 27)
