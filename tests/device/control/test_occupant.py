import pytest

from device.control.occupant import Occupant
from device.control.state import HEAT, Thermostat


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("cool_c", bad) for bad in (15.9, 36, float("nan"), "24", True, None, [24])),
        *(("mode", bad) for bad in ("auto", 1, ["cool"])),
        ("opted_out", 1),
        ("override_s", 1.5),
        ("min_off_s", 0),
        ("indoor_c", 30),
        ("days", 3),
        *(("schedule", [row]) for row in ([0, 0, 24, 20], [1, 1440, 24, 20], [1, 0, 24], "abcd")),
        ("schedule", [[1, 0, 24, 20]] * 13),
    ],
)
def test_one_bad_setting_is_named_and_changes_nothing(name, value):
    occupant = Occupant()
    with pytest.raises(ValueError, match=name):
        occupant.change({"slider": 1, name: value})
    assert occupant.settings == Occupant().settings


def test_an_override_beats_the_schedule_which_needs_a_clock_to_beat_the_setpoint():
    occupant = Occupant()
    occupant.change({"cool_c": 23, "schedule": [[127, 0, 26, 18]]})
    assert occupant.setpoint_c() == 23
    occupant.minute = 0
    assert occupant.setpoint_c() == 26
    occupant.change({"override_c": 21, "override_s": 60})
    occupant.pass_time(59)
    assert occupant.setpoint_c() == 21
    occupant.pass_time(1)
    assert occupant.setpoint_c() == 26


def test_a_new_mode_ends_the_override_and_forgets_how_the_room_moved():
    occupant, t = Occupant(), Thermostat()
    t.run_move_c = t.rest_move_c = t.engagement = 1.0
    occupant.change({"override_c": 30, "override_s": 600})
    occupant.change({"mode": "heat"})
    occupant.apply(t)
    assert (t.mode, t.setpoint_c, t.engagement) == (HEAT, 20, 0)
    assert max(t.run_move_c, t.rest_move_c) < 0


def test_buttons_step_in_whole_fahrenheit_and_stop_at_the_limit():
    occupant = Occupant()
    occupant.change({"fahrenheit": True})
    occupant.press("up")
    assert occupant.setpoint_c() * 1.8 + 32 == pytest.approx(76)
    for _ in range(40):
        occupant.press("down")
    assert occupant.setpoint_c() == 16


def test_under_a_schedule_a_button_starts_an_override_of_two_hours():
    occupant = Occupant()
    occupant.change({"schedule": [[127, 0, 26, 18]]})
    occupant.minute = 5
    occupant.press("down")
    assert (occupant.setpoint_c(), occupant.settings["override_s"]) == (25.5, 7200)


def test_every_choice_of_the_occupant_reaches_the_rules_and_none_ends_an_override():
    occupant, t = Occupant(), Thermostat()
    occupant.change({"override_c": 22.5, "override_s": 600})
    occupant.change({"tolerance_c": 0.75, "slider": 0.25, "opted_out": True})
    occupant.apply(t)
    assert (t.setpoint_c, t.tolerance_c, t.slider, t.opted_out) == (22.5, 0.75, 0.25, True)


def test_a_schedule_gives_each_mode_its_own_setpoint_on_its_own_days():
    occupant, setpoints_c = Occupant(), []
    occupant.change({"schedule": [[0b0000001, 360, 25, 18], [0b0000100, 360, 26, 19]]})
    for mode in "cool", "heat":
        for day in 0, 1, 2, 3:
            occupant.change({"mode": mode})
            occupant.minute = day * 1440 + 400
            setpoints_c.append(occupant.setpoint_c())
    assert setpoints_c == [25, 25, 26, 26, 18, 18, 19, 19]


def test_without_a_schedule_a_button_moves_the_setpoint_for_good():
    occupant = Occupant()
    for button in "up", "mode", "down", "mode", "up":
        occupant.press(button)
    wanted = {"cool_c": 24.5, "heat_c": 19.5, "mode": "off", "override_s": 0}
    assert wanted.items() <= occupant.settings.items()


def test_an_override_is_saved_as_each_of_its_hours_ends():
    occupant = Occupant()
    occupant.change({"override_s": 7200})
    assert [at for at in range(1, 8000) if occupant.pass_time(1)] == [3600, 7200]
