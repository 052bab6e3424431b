import numpy as np
import pytest

from aggregator.models.thermal import DUTY, discretise
from device.control.state import HEAT
from device.learning.state import COOLING
from hil.benches.compiled import rows_of
from hil.learning.house import guessing
from tests.device.learning.homes import LearningHomes, worst_rms


@pytest.fixture
def taught():
    homes = LearningHomes()
    homes.run(24)
    return homes


@pytest.mark.parametrize("step_s", [2, 10])
@pytest.mark.parametrize("kind", ["two-node", "first-order"])
def test_a_day_of_cycling_gives_a_trusted_model_good_to_a_fiftieth_of_a_degree(kind, step_s):
    homes = LearningHomes(kind, 20, step_s)
    assert not homes.run(0.5)[1].any()
    homes.run(23.5)
    errors_c, trust = homes.run(24)
    assert trust.all()
    assert worst_rms(errors_c) < 0.02
    true_c = discretise(homes.homes, 60)[:, 0, DUTY]
    assert homes.learners["fit"][:, COOLING] == pytest.approx(
        true_c, rel=0.15 if kind == "two-node" else 0.2
    )


def test_a_first_guess_half_off_is_put_right_within_a_day():
    homes, random = LearningHomes(count=20), np.random.default_rng(0)
    for home, dynamics in enumerate(discretise(homes.homes, 60)):
        homes.learners[home] = rows_of(guessing(dynamics, 0.5, random), 1)[0]
    assert worst_rms(homes.run(24)[0]) > 0.05
    assert worst_rms(homes.run(24)[0]) < 0.025


def test_a_house_that_never_ran_is_not_trusted():
    homes = LearningHomes()
    assert not homes.run(24, outdoor_c=12, sun_w_m2=0)[1].any()


def test_the_compressor_is_remembered_through_a_day_without_it(taught):
    taught.thermostats["mode"] = taught.thermostats["running"] = 0
    taught.run(30, outdoor_c=21, sun_w_m2=100)
    taught.thermostats["mode"] = 1
    errors_c, trust = taught.run(6)
    assert taught.plant.houses["starts"].min() > 0
    assert worst_rms(errors_c) < 0.04
    assert trust[:, -1].all()


def test_hours_without_readings_end_trust_but_not_the_model(taught):
    assert not taught.run(2, sensing=False)[1].any()
    taught.run(1)
    errors_c, trust = taught.run(6)
    assert trust.all()
    assert worst_rms(errors_c) < 0.025


@pytest.mark.parametrize("age_s", [1000, 1e5])
def test_stale_weather_ends_trust_but_not_the_model(taught, age_s):
    taught.thermostats["weather_age_s"] = age_s
    assert not taught.run(3)[1].any()
    taught.thermostats["weather_age_s"] = 0
    taught.run(1)
    errors_c, trust = taught.run(6)
    assert trust.all()
    assert worst_rms(errors_c) < 0.025


def test_a_weakened_compressor_loses_trust_until_it_is_learned(taught):
    taught.run(12)
    taught.plant.houses["dynamics"][:, :, DUTY] *= 0.6
    assert not taught.run(0.5)[1].all(axis=1).any()
    taught.run(23.5)
    errors_c, trust = taught.run(12)
    assert trust.all()
    assert worst_rms(errors_c) < 0.04


def test_heating_has_to_earn_its_own_trust(taught):
    taught.thermostats["mode"], taught.thermostats["running"] = HEAT, 0
    assert not taught.run(12, outdoor_c=10, sun_w_m2=200)[1].all(axis=1).any()
    taught.run(12, outdoor_c=10, sun_w_m2=200)
    errors_c, trust = taught.run(12, outdoor_c=10, sun_w_m2=200)
    assert trust.all()
    assert worst_rms(errors_c) < 0.03
