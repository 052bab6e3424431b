"""Code that was written against a release, run on today's source through the adapters."""

import io
import subprocess
import sys
import tarfile
from copy import copy, deepcopy
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

from aggregator.models.populations import sample_homes
from aggregator.models.tally import Tally
from aggregator.planning.day_ahead import DayAhead
from aggregator.planning.estimator import FleetEstimator, still_held
from aggregator.planning.outlook import Now, Outlook
from aggregator.planning.peak_limited import Planner
from aggregator.programs.ability import ability_of
from aggregator.programs.base import Program, Request
from aggregator.programs.called_events import with_events
from aggregator.programs.market import Market
from aggregator.programs.settings import Setup
from aggregator.programs.track import Track
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, run_experiment
from hil.studies.base import usual_experiment
from hil.synthetic_day import synthetic_day
from shared.programs import POWER
from tests.promises.versions import ROOT, TODAY

DAY = synthetic_day()
OUTLOOK = Outlook(DAY.price_per_mwh, DAY.weather, DAY.end_s)
NOON = Now(DAY.start_s + 12 * 3600, 60, 33.0, 800.0)
UNIT_TESTS = {
    "cacbd2f": ["programs", "tally/test_round.py"],
    "62bcd80": [
        "planning/test_estimator.py",
        "planning/test_modes.py",
        "programs",
        "tally/test_round.py",
        "tally/test_rounds.py",
        "service/test_steering.py",
        "service/test_lies.py",
        "web/test_events.py",
    ],
}
CORRECTED = {
    # Its price is at the top of its range for a call and for none, as it already was in 62bcd80.
    "cacbd2f": "test_a_call_to_cut_load_raises_the_price_and_a_stale_one_is_no_call",
    # A new market's margin is a quantile, of 2.03% where it was 2.1%. The offset that holds a room
    # now allows for the mean of its cycle. Today's tests of these names check the same behaviour.
    # Its test of every setting takes in today's two costs, which it gives without their objective.
    "62bcd80": "(track-comfort_cost or track-start_cost"
    " or test_the_fleet_gets_what_the_other_load_leaves_of_the_cap"
    " or test_a_thermostat_that_remembers_no_prices_reads_the_signal_as_one_that_does)",
}
"""Each release's tests that run, but require a result that has changed since."""


@pytest.mark.long
def test_a_releases_own_unit_tests_pass_on_todays_source(release, request, tmp_path):
    commit = request.node.callspec.params["release"]
    command = ["git", "-C", ROOT, "archive", commit, "tests", "pyproject.toml"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tmp_path)
    for package in "aggregator", "device", "hil", "shared":
        (tmp_path / package).symlink_to(ROOT / package)
    paths = [f"tests/aggregator/{each}" for each in UNIT_TESTS[commit]]
    options = [
        "-q",
        "--tb=short",
        f"--basetemp={tmp_path / 'tmp'}",
        "-k",
        f"not {CORRECTED.get(commit, 'none_at_all')}",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *paths],
        capture_output=True,
        check=False,
        **TODAY.options | {"cwd": tmp_path},
    )
    assert done.returncode == 0, done.stdout + done.stderr


def listen(estimator, from_minute, to_minute, power_kw=2500.0):
    for minute in range(from_minute, to_minute):
        estimator.advance(now=NOON._replace(time_s=NOON.time_s + 60 * minute), offset=nan)
        estimator.take(tally=Tally({POWER: np.array([power_kw])}, {POWER: 20.0}, 1000, 1000))
    return estimator


def test_released_keywords_are_still_taken():
    estimator = listen(FleetEstimator(sample=sample_homes("two-node")), 0, 30)
    assert estimator.fleet_power().power_kw == pytest.approx(2500)
    assert still_held(released_s=2 * 3600) == 0.75
    start_s, end_s = NOON.time_s + 3600, NOON.time_s + 7200
    named = ability_of(estimator=estimator, outlook=OUTLOOK, now=NOON, start_s=start_s, end_s=end_s)
    assert repr(named) == repr(ability_of(estimator.estimate, OUTLOOK, NOON, start_s, end_s))


@pytest.mark.parametrize("copied", [copy, deepcopy])
@pytest.mark.parametrize("whole_setup", [False, True])
def test_a_copy_of_an_estimator_goes_its_own_way(copied, whole_setup):
    setup = Setup(sample_homes("two-node"), OUTLOOK, 16)
    listen(setup.estimator, 0, 30)
    other = copied(setup) if whole_setup else None
    twin = other.estimator if other else copied(setup.estimator)
    listen(twin, 30, 60, 1000.0)
    assert (setup.estimator.power_kw, twin.power_kw) == pytest.approx((2.5, 1))
    assert twin.model.time_s > setup.estimator.model.time_s
    assert not other or other.estimate.power_kw == pytest.approx(1)


def test_a_planner_has_its_released_courses():
    estimator = listen(FleetEstimator(sample_homes("two-node")), 0, 30)
    steps = DayAhead(estimator, OUTLOOK, NOON).steps
    planner = Planner(estimator.model.state(), steps, groups=3)
    for course in planner.alone, planner.warmest, planner.coldest:
        assert course.duty.shape == course.air_c.shape == course.strips.shape
        assert course.power_kw.shape == steps.hours.shape
        assert 0 <= course.duty.min() <= course.duty.max() <= 1
    assert planner.warmest.duty.mean() < planner.alone.duty.mean() < planner.coldest.duty.mean()


class Counting:
    """A mixin, which is not itself a program."""

    asked = answered = 0

    def request(self, now, steer):
        self.asked += 1
        return super().request(now, steer)

    def take(self, tally):
        self.answered += 1
        super().take(tally)


class CountingTrack(Counting, Track):
    pass


class Warmer(Program):
    """Holds every room on the warm side of its band."""

    name, offset = "track", nan

    def request(self, now, steer):
        new_period = self.setup.estimator.advance(now, self.offset)
        self.offset = 1.0 if steer else nan
        request = Request((self.offset, 0.0) if steer else (), self.power_asks(new_period))
        return with_events(request, self.setup, now)

    def take(self, tally):
        self.setup.estimator.take(tally)


def run_in_the_lab(kind):
    class Own(Experiment):
        def make_program(self):
            return kind(super().make_program().setup)

    usual, start_s = usual_experiment("track", DAY, 200), NOON.time_s
    short = replace(usual, start_s=start_s, end_s=start_s + 3600, warm_up_s=7200)
    return run_experiment(Own(**vars(short)), SimulatedBench(short.homes, "track", 10, 0))


def test_a_subclass_with_the_released_methods_steers_as_its_base_does():
    plain, counted = run_in_the_lab(Track), run_in_the_lab(CountingTrack)
    assert counted.power_kw.tolist() == plain.power_kw.tolist()
    assert counted.program.asked > counted.program.answered >= 360


def test_the_estimator_follows_the_offset_that_a_released_program_sends():
    outcome = run_in_the_lab(Warmer)
    assert outcome.indoor_c[-1] > outcome.baseline_indoor_c[-1]
    assert outcome.program.setup.estimate.model.shift_c() > 0
    assert outcome.program.setup.estimate.no_offset_s <= NOON.time_s + 10


def test_a_setup_takes_its_released_settings_by_position_and_as_attributes():
    setup = Setup(sample_homes("two-node"), OUTLOOK, 16, 900.0, 50.0, "step", 0.1, 30.0, abs)
    assert (setup.cap_kw, setup.other_kw, setup.bid, setup.regulation) == (900, 50, "step", abs)
    setup.capacity_kw = 40.0
    assert (setup.settings["supply_slope"], setup.settings["capacity_kw"]) == (0.1, 40)
    assert Market(Setup(sample_homes("two-node"), OUTLOOK, 16)).settings.cap_kw == inf
