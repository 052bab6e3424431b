from pathlib import Path

import pytest

from device.control.guard import switch
from device.control.state import COOL
from device.hardware import storage
from hil.fakes.machine import WDT_RESET, wiring
from tests.device.rig import GPIO, MONDAY_S, Wall


@pytest.fixture
def wall(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Wall()


def cooling():
    return wiring.levels[GPIO["cool"]]


def test_a_room_already_hot_is_cooled_once_the_rest_from_power_up_is_over(wall):
    wiring.room_c = 28
    for _ in range(2):
        wall.run(298)
        assert not cooling()
        wall.run(2)
        assert cooling()
        wall.power_up()


def test_a_new_setpoint_waits_for_the_minimum_run(wall):
    wiring.room_c = 28
    wall.run(310)
    wall.appliance.change({"cool_c": 33})
    wall.run(288)
    assert cooling()
    wall.run(2)
    assert not cooling()


def test_a_start_just_before_a_control_step_still_gets_its_whole_run(wall):
    wall.run(400)
    wall.run(1.9, 100)
    wall.appliance.firmware.communicate = lambda _: switch(wall.t, COOL)
    wall.appliance.communicate(100)
    wall.appliance.change({"mode": "off"})
    wall.run(299.9, 100)
    assert cooling()
    wall.run(0.2, 100)
    assert not cooling()


def test_a_lost_sensor_stops_the_compressor_in_a_minute(wall):
    wiring.room_c = 28
    wall.run(3600)
    assert cooling()
    wiring.fault = "unplugged"
    wall.run(60)
    assert not cooling()


def test_passing_through_heat_on_the_way_to_off_does_not_start_it(wall):
    wiring.room_c = 15
    wall.run(400)
    wall.press("mode")
    wall.run(2)
    wall.press("mode")
    wall.run(10)
    assert (wall.t.mode, wiring.levels[GPIO["heat"]]) == (0, 0)


def test_flash_is_written_once_for_a_run_of_presses_and_never_while_nothing_changes(
    wall, monkeypatch
):
    saves, save = [], storage.save
    monkeypatch.setattr(storage, "save", lambda name, body: save(name, body) or saves.append(name))
    for _ in range(4):
        wall.press("up")
    wall.run(4)
    wall.appliance.change({"cool_c": 26})
    wall.run(86_400, 10_000)
    wall.power_up()
    assert (saves, wall.t.setpoint_c) == (["options", "settings"], 26)


def test_an_override_ignores_the_clock_and_a_restart_lengthens_it_by_under_an_hour(wall):
    wall.appliance.change({"override_c": 20, "override_s": 3 * 3600})
    wall.board.set_time(MONDAY_S)
    wall.run(5400, 10_000)
    wall.power_up()
    assert wall.appliance.occupant.settings["override_s"] == 7200
    wall.run(7210, 10_000)
    wall.power_up()
    assert wall.t.setpoint_c == 24


def test_damaged_settings_and_a_stall_give_defaults_and_notices(wall):
    wall.appliance.change({"cool_c": 20})
    for copy in Path().glob("settings.*"):
        copy.write_bytes(b"\xff" * 40)
    wiring.reset_cause = WDT_RESET
    wall.power_up()
    assert (wall.t.setpoint_c, wall.appliance.notices) == (24, ["watchdog", "settings lost"])


def test_a_setting_that_cannot_be_saved_still_holds(wall):
    Path("settings.tmp").mkdir()
    wall.appliance.change({"cool_c": 20})
    assert (wall.t.setpoint_c, wall.appliance.notices) == (20, ["cannot save"])


def test_each_start_draws_its_own_pace_of_return(wall):
    paces = set()
    for _ in range(5):
        wall.power_up()
        paces.add(wall.t.pace)
    assert len(paces) > 3
