from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from aggregator.imaging.installation import zone_table
from device.control.schedule import row_in_force, week_minute

START_S = 1_735_689_600  # 2025


@pytest.mark.parametrize(
    "name",
    [
        "America/Chicago",
        "Europe/Dublin",
        "Australia/Lord_Howe",
        "Asia/Kathmandu",
        "Africa/Casablanca",
    ],
)
def test_local_time_agrees_with_zoneinfo_for_decades_and_across_each_change(name):
    zone = ZoneInfo(name)
    table = zone_table(zone, START_S)
    edges = [60 * minute + step for minute in table[1::2] for step in (-1, 0)]
    for time_s in [*range(START_S, START_S + 29 * 365 * 86_400, 1_000_003), *edges]:
        local = datetime.fromtimestamp(time_s, zone)
        assert week_minute(time_s, table) == 1440 * local.weekday() + 60 * local.hour + local.minute


def test_a_change_set_for_the_skipped_hour_takes_effect_when_the_clock_jumps():
    zone = ZoneInfo("America/Chicago")
    table, jump_s = zone_table(zone, START_S), int(datetime(2025, 3, 9, 3, tzinfo=zone).timestamp())
    evening, half_past_two = [127, 1320, 25, 18], [127, 150, 23, 21]
    rows = [evening, half_past_two]
    assert row_in_force(rows, week_minute(jump_s - 1, table)) is evening
    assert row_in_force(rows, week_minute(jump_s, table)) is half_past_two


def test_sundays_last_change_holds_into_monday():
    weekdays, sunday = [0b0011111, 420, 24, 20], [0b1000000, 1300, 26, 17]
    assert row_in_force([weekdays, sunday], 419) is sunday
    assert row_in_force([weekdays, sunday], 420) is weekdays
    assert row_in_force([weekdays, sunday], 6 * 1440 + 1299) is weekdays
