import numpy as np
import pytest

from aggregator.tally.attendance import Attendance, Sighting
from shared.wire import Refused

NOON_S, DAY_S = 1_800_014_400, 86_400


@pytest.fixture
def attendance():
    attendance = Attendance()
    attendance.set_roster(1, dict.fromkeys(range(10, 20), 0))
    attendance.note_sum(1, np.array([10, 11, 12, 99]), 3, NOON_S + 1800)
    return attendance


def test_a_home_counts_from_its_first_report_until_a_day_after_its_last(attendance):
    for hours, present in (1, 3), (24, 3), (25, 1):
        attendance.note_sum(1, np.array([10]), 1, NOON_S + 3600 * hours)
        assert attendance.present() == {1: present}


def test_homes_still_count_while_their_collector_or_the_service_is_away(attendance):
    attendance.set_roster(2, {30: 0})
    attendance.note_sum(2, np.array([30]), 1, NOON_S + 9 * DAY_S)
    assert attendance.present() == {1: 3, 2: 1}
    restarted = Attendance()
    restarted.set_roster(1, {10: NOON_S, 11: NOON_S - 3600, 12: NOON_S - 2 * DAY_S, 13: 0})
    assert restarted.present() == {1: 2}


def test_a_revoked_home_stops_counting_and_a_turnout_without_names_counts(attendance):
    attendance.set_roster(1, dict.fromkeys(range(11, 20), 0))
    assert attendance.present() == {1: 2}
    attendance.note_sum(1, np.zeros(0, int), 7, NOON_S + 1810)
    assert attendance.present() == {1: 7}


def test_only_the_hour_is_kept_and_each_hour_is_saved_once(attendance):
    attendance.note_hello(1, 11, b"\1\4\0\2\7 and more from a later firmware", NOON_S + 1900)
    assert attendance.take_unsaved() == [
        Sighting(10, NOON_S, None),
        Sighting(11, NOON_S, "0.2.7"),
        Sighting(12, NOON_S, None),
    ]
    attendance.note_sum(1, np.array([10, 11, 12]), 3, NOON_S + 3599)
    assert attendance.take_unsaved() == []


@pytest.mark.parametrize(
    ("cohort", "device", "message"),
    [
        (1, 99, b"\1\4\0\2\0"),
        (2, 13, b"\1\4\0\2\0"),
        (1, 13, b"\1\4"),
        (1, 13, b"\1\4" + bytes(999)),
    ],
)
def test_a_bad_hello_is_refused(attendance, cohort, device, message):
    with pytest.raises(Refused):
        attendance.note_hello(cohort, device, message, NOON_S)
    assert attendance.present() == {1: 3}
