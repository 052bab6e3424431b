"""Feeders at enrolment, and moving cohorts and homes between them."""

import csv
import json
import sys

import pytest

from aggregator.fleet.feeder_enrolment import Roll, Wish, place
from aggregator.fleet.feeder_sizes import Noise, lay_out
from aggregator.fleet.feeders import Assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.tally.rounds import Privacy
from tests.commands import run_forked

EMPTY = Roll({}, Assignment(), 23, True)
NOISE = Noise(Privacy(1.0), 16)


def wishes(**counts):
    return [Wish(name) for name, count in counts.items() for _ in range(count)]


def test_each_feeder_gets_a_cohort_and_later_homes_join_it_whatever_the_case():
    first = place([*wishes(F10=23, F2=30), *[Wish("")] * 23], EMPTY)
    assert (first.assignment.feeder_of, first.cohorts[-1], first.notes) == (
        {2: "F2", 3: "F10"},
        1,
        [],
    )
    later = place(wishes(f10=1), EMPTY._replace(sizes={2: 30, 3: 23}, assignment=first.assignment))
    assert (later.cohorts, later.assignment) == ([3], first.assignment)


def test_a_feeder_under_the_quorum_shares_its_neighbours_cohort():
    found = place(wishes(A=30, B=30, C=22), EMPTY)
    assert (set(found.cohorts[30:]), found.assignment.names) == ({3}, ["A", "B"])
    assert "of feeder C are put on feeder B, because there are only 22" in found.notes[0]
    assert place([*wishes(A=30), Wish("")], EMPTY).cohorts[-1] == 2
    chosen = EMPTY._replace(assignment=Assignment({}, {"C": "A"}))
    assert place(wishes(A=30, B=30, C=22), chosen).cohorts[-1] == 2


@pytest.mark.parametrize(
    ("given", "roll", "cause"),
    [
        (wishes(A=2, B=1), EMPTY, "needs 23 homes at once"),
        ([Wish("A", 1)] * 30 + [Wish("B", 1)] * 30, EMPTY, "A cohort is on one feeder"),
        ([Wish("A", 1)] * 30, EMPTY._replace(sizes={1: 50}), "cohort 1 stays on no feeder"),
        (wishes(A=30), EMPTY._replace(sizes={1: 0}, makes_cohorts=False), "each needs a collector"),
    ],
)
def test_a_list_that_cannot_give_feeders_enrols_as_before_with_the_reason(given, roll, cause):
    found = place(given, roll)
    assert (set(found.cohorts), found.assignment.names) == ({1}, [])
    assert cause in found.notes[0]


def test_a_feeder_whose_sums_are_mostly_noise_is_joined():
    """At ε = 0.1 a period's mean has noise of 16 / 0.1 × √(2 / 0.9 / 30) = 43.5 kW."""
    sizes, names = {1: 175, 2: 174, 3: 500}, {1: "A", 2: "B", 3: "C"}
    assert not lay_out(sizes, names, {}, NOISE).joined
    found = lay_out(sizes, names, {}, NOISE._replace(privacy=Privacy(0.1)))
    assert found.cohorts == {"A": {1: 175, 2: 174}, "C": {3: 500}}
    assert "± 44 kW, which needs 175 homes, and it has 174" in found.joined["B"].reason
    lost = lay_out(sizes, names, {}, NOISE._replace(privacy=Privacy(0.01)))
    assert (lost.cohorts, len(lost.joined)) == ({"": sizes}, 3)


def test_an_operator_enrols_by_a_column_and_moves_a_cohort_and_a_home(tmp_path):
    def run(*arguments, code=0):
        done = run_forked([sys.argv[0], *arguments], tmp_path)
        assert done.returncode == code, done.stderr
        return list(csv.DictReader(done.stdout.splitlines())) if not code else done.stderr

    def homes():
        return {each["feeder"]: int(each["homes"]) for each in run("feeders")}

    rows = (f"home {n};{('North', ' south ', 'South')[n % 3]};Elm {n}\n" for n in range(72))
    (tmp_path / "homes.csv").write_text("Name;Feeder ID;Street\n" + "".join(rows))
    run("init", "--timezone", "UTC")
    assert (len(run("enroll", "--csv", "homes.csv", "--dry-run")), homes()) == (72, {})
    old = run("enroll", "--csv", "homes.csv", "--max-quorum", "60")[1]
    assert homes() == {"North": 24, "south": 48}

    (new,) = run("feeders", "move", "home 1", "--to", "NORTH")
    fleet = FleetFolder(tmp_path / "fleet")
    keys = json.loads((fleet.device_path(int(new["device"])) / "credentials.json").read_text())
    assert (keys["cohort"], keys["most_quorum"]) == (2, 60)
    assert not fleet.device_path(int(old["device"])).exists()
    assert homes() == {"North": 25, "south": 47}
    (listed,) = run("devices", '"home 1"')[:1]
    assert (listed["Feeder ID"], listed["Street"]) == ("North", "Elm 1")
    assert "already" in run("feeders", "move", "home 1", "--to", "North", code=2)
    assert "there is no feeder 'East'" in run("feeders", "move", "home 1", "--to", "East", code=2)

    run("feeders", "assign", "2", "--to", "SOUTH")
    assert homes() == {"south": 72}
    assert "no cohort 9" in run("feeders", "assign", "9", "--to", "East", code=2)
