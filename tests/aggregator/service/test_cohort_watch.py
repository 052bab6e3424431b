import numpy as np
import pytest

from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts
from aggregator.service.alerts.cohorts import CohortRound, CohortWatch
from aggregator.tally.rounds import CohortSum

WELL = CohortRound(1, 100, 100, 90, CohortSum(1, 100, np.zeros(1)), None, 0)


def after(rounds, *cohorts):
    watch = CohortWatch(alerts := Alerts(Clock()), 20)
    for number in range(rounds):
        watch.note_round(10 * number, cohorts, {})
    return {key: alert.text for key, alert in alerts.active().items()}, watch.broken


@pytest.mark.parametrize(
    ("changes", "rounds", "words", "broken"),
    [
        ({"answer": None}, 3, "is silent", [2]),
        ({"answer": None, "refusal": "not enrolled"}, 3, "roster", [2]),
        ({"refusal": "implausible"}, 3, "cannot be true", [2]),
        ({"answer": CohortSum(2, 15, None)}, 61, "only 15 of its 100 homes", []),
        ({"answer": CohortSum(2, 49, np.zeros(1))}, 61, "only 49 of its 100 homes", []),
    ],
)
def test_each_way_of_losing_a_cohort_has_one_alert_once_it_has_lasted(
    changes, rounds, words, broken
):
    other = WELL._replace(cohort=2, **changes)
    assert after(rounds - 1, WELL, other) == ({}, [])
    alerts, found = after(rounds, WELL, other)
    assert (list(alerts), words in alerts["cohort 2"], found) == (["cohort 2"], True, broken)


def test_a_cohort_still_in_its_boxes_is_no_trouble_unless_it_is_the_only_one():
    boxed = WELL._replace(cohort=2, present=0, answer=CohortSum(2, 0, None))
    assert after(100, WELL, boxed) == ({}, [])
    assert list(after(100, boxed)[0]) == ["tally"]
    assert list(after(100, WELL._replace(answer=None))[0]) == ["cohort 1"], "not that one as well"
