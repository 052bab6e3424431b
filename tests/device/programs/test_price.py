import pytest

from device.control.rules import accept_signal
from device.control.state import COOL, HEAT, OFF, Thermostat
from device.programs import price

LOOKS, ENDS = 0.2, 0.1


def after_signal(indoor_c, asked, chance, running=OFF, since_switch_s=600.0, mode=COOL):
    """The band is 22 to 26 °C, so in cooling a price of 0.75 asks for 25 °C."""
    t = Thermostat()
    t.mode, t.tolerance_c, t.indoor_c, t.reading_age_s = mode, 2.0, indoor_c, 0.0
    t.running, t.since_switch_s = running, since_switch_s
    t.run_move_c = t.rest_move_c = 0.5
    accept_signal(t, 12.0, 35.0, 0.0)
    price.follow(t, None, price.Memory(), (asked, LOOKS, ENDS), chance)
    return t.running


@pytest.mark.parametrize(
    ("indoor_c", "chance", "running"), [(25.1, 0.15, COOL), (24.9, 0.15, OFF), (25.1, 0.25, OFF)]
)
def test_an_idle_unit_starts_if_it_looks_and_is_warm_enough(indoor_c, chance, running):
    assert after_signal(indoor_c, 0.75, chance) == running


@pytest.mark.parametrize(
    ("indoor_c", "chance", "running"), [(24.9, 0.05, OFF), (24.9, 0.15, COOL), (25.1, 0.05, COOL)]
)
def test_a_packet_ends_by_chance_unless_the_next_is_worth_its_price(indoor_c, chance, running):
    assert after_signal(indoor_c, 0.75, chance, running=COOL) == running


def test_in_heating_a_cold_room_buys():
    assert after_signal(22.9, 0.75, 0, mode=HEAT) == HEAT
    assert after_signal(25.1, 0.75, 0, mode=HEAT) == OFF


def test_no_price_overrides_a_lockout_or_the_band():
    assert after_signal(25, 0, 0, since_switch_s=200.0) == OFF
    assert after_signal(23, 1, 0, running=COOL, since_switch_s=200.0) == COOL
    assert after_signal(22.3, 0, 0) == OFF
    assert after_signal(25.8, 1, 0, running=COOL) == COOL
