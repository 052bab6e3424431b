from datetime import datetime

import pytest

from aggregator.errors import InputError
from aggregator.inputs.signals import load_signal

MIDNIGHT_S = int(datetime.fromisoformat("2024-07-02T00:00-04:00").timestamp())
BY_DAY = ",7/1/2024,7/2/2024\n23:59:58,0.1,0.5\n0:00:00,0.2,-1"


@pytest.mark.parametrize(
    "text",
    [
        "seconds,signal\n86398,0.5\n86400,-1",
        "Time (s);Value\n86398;0,5\n86400;-1",
        "Timestamp,RegDTest,Scaled,,\n11:59:58 PM,0.5,10,Scale,\n12:00:00 AM,-1,-20,20,",
        "time,signal\n2024-07-03T03:59:58Z,0.5\n2024-07-03T04:00:00Z,-1",
        BY_DAY,
    ],
)
def test_each_layout_counts_from_the_days_midnight(write, text):
    signal = load_signal(write(text), MIDNIGHT_S, note=print)
    assert (signal.time_s - MIDNIGHT_S).tolist() == [86_398, 86_400]
    assert signal.values.tolist() == [0.5, -1]


@pytest.mark.parametrize("node", ["7/1/2024", "2024-07-01"])
def test_the_node_picks_another_days_column(write, node):
    signal = load_signal(write(BY_DAY), MIDNIGHT_S, node=node, note=print)
    assert signal.values.tolist() == [0.1, 0.2]


def test_inspect_places_a_column_on_its_own_day(show):
    shown = show(BY_DAY, "signal", "--node 7/1/2024 --timezone America/New_York")
    assert shown == {"2024-07-01T23:59:58-04:00": 0.1, "2024-07-02T00:00:00-04:00": 0.2}


def test_a_short_gap_is_held_with_a_note(write, notes):
    path = write("seconds,signal\n0,0\n2,0.5\n4,\n6,1\n8,1")
    assert load_signal(path, MIDNIGHT_S, note=notes.append).at(MIDNIGHT_S + 5) == 0.5
    assert "gap of 2 s" in notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BY_DAY.replace("7/", "8/"), "--node or --day with one of '8/1/2024', '8/2/2024'"),
        ("seconds,signal\n0,20", "line 2.*outside -1 to 1"),
        ("seconds,signal\n0,0\n2,0\n4,0\n600,0", "gap of 9.9 min"),
        ("time,signal\n57600,0\n57602,0", "name the column seconds"),
        ("time,signal\n2020-01-01T00:00Z,0", "do not cover"),
        ("time,signal\n2024-07-02T00:00,0", "--timezone"),
    ],
)
def test_a_bad_signal_is_refused_with_the_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        load_signal(write(text), MIDNIGHT_S, note=print)
