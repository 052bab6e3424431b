"""The main loop, from an image's files on MicroPython, on simulated time."""

import pytest

from aggregator.errors import RunError
from tests.device.rig import at_each_pass, enrolled_device, stepped_home

pytestmark = pytest.mark.usefixtures("micropython")
LOG_PINS = """
from hil.fakes import machine
machine.wiring.on_change = lambda gpio, level: print("pin", gpio, level)
"""


def test_with_no_network_it_is_an_ordinary_thermostat(tmp_path):
    with stepped_home(tmp_path, wifi="", sensor="sht4x") as home:
        rooms_c, lengths_s, since_s, cooling = [], [], 0, 0
        for _ in range(1500):
            home.run(5, 5000)
            home.board.room_c += 0.005 * (1 - 2 * home.board.cooling)
            rooms_c.append(home.board.room_c)
            since_s += 5
            if home.board.cooling != cooling:
                lengths_s.append(since_s)
                since_s, cooling = 0, home.board.cooling
    assert (min(rooms_c), max(rooms_c)) == pytest.approx((23.5, 24.5), abs=0.1)
    assert len(lengths_s) > 5
    assert min(lengths_s) >= 300


@pytest.mark.parametrize(
    ("error", "restarts"), [("MemoryError", True), ("KeyboardInterrupt", False)]
)
def test_a_crash_or_ctrl_c_opens_the_relays(tmp_path, error, restarts):
    crash = at_each_pass(f"if s == 400: raise {error}")
    with stepped_home(tmp_path, wifi="", active_low=True, prelude=LOG_PINS + crash) as home:
        home.board.room_c = 30
        with pytest.raises(RunError) as stopped:
            home.run(420, 10_000)
        pins = [line[4:] for line in home.console().splitlines() if line.startswith("pin")]
    assert pins[:3] == ["25 1", "26 1", "27 1"]
    assert (set(pins[3:5]), set(pins[5:])) == ({"25 0", "27 0"}, {"25 1", "27 1"})
    assert ("Reset" in str(stopped.value)) == restarts


def test_the_relays_are_off_even_if_nothing_but_boot_py_can_be_read(tmp_path):
    damage = "for name in ('install.dat', 'install.bak'): open(name, 'w').close()"
    with stepped_home(tmp_path, active_low=True, prelude=LOG_PINS + damage) as home:
        with pytest.raises(RunError, match=r"(?s)thermoflock flash IMAGE --update.*Reset"):
            home.run(2)
        assert home.console().startswith("pin 25 1\npin 26 1\npin 27 1\nTraceback")


def test_a_power_cut_between_an_updates_renames_boots_the_old_firmware(tmp_path):
    with stepped_home(tmp_path, prelude="import os; os.rename('firmware', 'previous')") as home:
        home.run(10)
        assert home.state()["indoor_c"] == 24
        assert home.board.visit(home.port, b"GET / HTTP/1.1\r\n\r\n").endswith(b"</html>\n")


def test_the_display_shows_the_room_and_comes_back_after_being_unplugged(tmp_path):
    prelude = """
import framebuf
def shows(row, text):
    pixels = bytearray(128)
    framebuf.FrameBuffer(pixels, 128, 8, framebuf.MONO_VLSB).text(text, 0, 0, 1)
    return machine.wiring.screen[row] == pixels
""" + at_each_pass(
        "if s in (5, 10): machine.wiring.screen = None if s == 5 else {}\n"
        "    if s == 30: print(shows(0, '26.5 C idle'), "
        "shows(2, 'cool to 24.0 C'), shows(6, '127.0.0.1'))"
    )
    with stepped_home(tmp_path, display=True, prelude=prelude) as home:
        home.board.room_c = 26.5
        home.run(31)
        assert home.console().endswith("True True True\n")


@pytest.mark.parametrize(
    ("prelude", "notice"),
    [
        ("import os; os.remove('collector-key.json')", "no collector key"),
        ("open('credentials.json', 'w').close()", "bad credentials"),
        ("file = open('model.dat', 'w'); file.write('?'); file.close()", "model lost"),
    ],
)
def test_a_missing_or_damaged_file_leaves_a_thermostat_and_a_notice(tmp_path, prelude, notice):
    _, keys = enrolled_device(tmp_path / "fleet")
    with stepped_home(tmp_path / "flash", keys, prelude) as home:
        home.board.room_c = 30
        home.run(320, 10_000)
        assert (home.board.cooling, home.state()["notices"]) == (1, [notice])
        assert home.state(dismiss=True)["notices"] == []


def test_a_radio_that_cannot_start_does_not_stop_the_cooling(tmp_path):
    prelude = "from hil.fakes import network\nnetwork.WLAN = lambda interface: 1 / 0"
    with stepped_home(tmp_path, prelude=prelude) as home:
        home.board.room_c = 30
        home.run(320, 10_000)
        assert home.board.cooling
        assert "thermoflock: fault" in home.console()


def test_a_fault_in_the_network_code_does_not_stop_the_cooling(tmp_path):
    prelude = at_each_pass("network.WLAN.ifconfig = None if 320 < s < 340 else ifconfig")
    prelude += "ifconfig = network.WLAN.ifconfig"
    with stepped_home(tmp_path, prelude=prelude) as home:
        home.board.room_c = 30
        home.run(400, 5000)
        assert (home.board.cooling, home.state()["notices"]) == (1, ["fault"])


def test_each_setting_that_is_saved_is_taken_again_at_the_next_start(tmp_path):
    with stepped_home(tmp_path) as home:
        home.run(5)
        saved = home.state(settings={"cool_c": 22})["settings"]
    with stepped_home(tmp_path) as home:
        home.run(5)
        assert (home.state()["settings"], home.state()["notices"]) == (saved, [])
