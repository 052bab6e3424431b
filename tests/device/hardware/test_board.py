import sys
from math import isnan
from unittest.mock import patch

import pytest

from aggregator.imaging.installation import SENSORS
from device.control.state import COOL, HEAT, OFF
from hil import fakes
from hil.fakes.clock import Clock
from hil.fakes.machine import Pin, wiring
from hil.fakes.onewire import OneWire
from tests.device.rig import GPIO, MONDAY_S, new_board


@pytest.fixture(autouse=True)
def _fresh_wiring():
    wiring.__init__()


def readings(board, count):
    return [board.read_c() for _ in range(count)]


def test_the_checksums_match_the_makers_examples():
    with patch.dict(sys.modules):
        fakes.install()
        from device.hardware.sht import crc8
    assert crc8(b"\xbe\xef") == 0x92
    # The ROM code worked through in Maxim's application note 27.
    assert OneWire(Pin(4)).crc8(bytes.fromhex("021cb801000000")) == 0xA2


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("room_c", [-10.125, 0, 25.0625])
def test_a_sensor_reads_the_room_even_at_zero_and_unchanging(sensor, room_c):
    wiring.room_c = room_c
    board, _ = new_board(Clock(), sensor=sensor)
    assert readings(board, 50)[2:] == pytest.approx([room_c] * 48, abs=0.003)


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("fault", ["unplugged", "noise", "shorted", "power-on"])
def test_a_faulty_sensor_gives_no_reading_and_recovers(sensor, fault):
    board, _ = new_board(Clock(), sensor=sensor)
    readings(board, 3)
    wiring.fault = fault
    assert all(map(isnan, readings(board, 8)))
    wiring.fault = ""
    assert readings(board, 3)[-1] == pytest.approx(24, abs=0.01)


def test_a_dip_is_dropped_and_a_lasting_jump_is_believed():
    board, _ = new_board(clock := Clock())
    seen = []
    for wiring.room_c in [24] * 3 + [50, 24] + [22] * 7 + [24] + [30] * 10:
        clock.advance(2000 - 20)
        board.pause()
        seen.append(board.read_c())
    assert [reading for reading in seen if not isnan(reading)] == [24, 24, 24, 24, 30]


@pytest.mark.parametrize("active_low", [False, True])
def test_relays_begin_off_and_follow_either_polarity(active_low):
    board, _ = new_board(Clock(), active_low=active_low)

    def closed():
        return {r for r in ("cool", "heat", "fan") if wiring.levels[GPIO[r]] != active_low}

    assert closed() == set()
    for running, expected in (COOL, {"cool", "fan"}), (OFF, set()), (HEAT, {"heat", "fan"}):
        board.set_relays(running)
        assert closed() == expected


def test_a_bouncing_or_held_button_counts_once():
    board, _ = new_board(Clock())
    presses = []
    for wiring.levels[GPIO["up"]] in 1, 0, 1, 0, 0, 0, 0, 0, 1, 0, 1:
        presses.append(board.pressed())
    assert "".join(presses) == "up"


def test_a_pause_is_measured_across_the_wrap_of_the_ticks_and_feeds_the_watchdog():
    board, _ = new_board(Clock((1 << 30) - 30))
    assert [board.pause() for _ in range(3)] == [20, 20, 20]
    assert wiring.feeds == 3


@pytest.mark.parametrize("time_s", [MONDAY_S, 1_835_395_199, 2**31 + 5])
def test_the_year_2000_clock_reads_as_unset_and_then_as_unix_time(time_s):
    clock = Clock()
    wiring.set_clock = clock.set
    board, _ = new_board(clock)
    clock.advance(86_400_000)
    board.set_time(5)
    assert board.time_s() == 0
    board.set_time(time_s)
    assert (board.time_s(), clock.time()) == (time_s, time_s - 946_684_800)
