"""What one step takes from a signal, a tally and a meter, and when it finds the model at fault."""

from math import e, isnan, nan

import numpy as np
import pytest

from aggregator.models.tally import Tally
from aggregator.models.thermal import holding_kw
from aggregator.planning.estimate import FleetEstimate, Sent
from aggregator.planning.estimator import World, step
from aggregator.planning.feeder import NO_READING, Reading
from aggregator.planning.fleet_model import BASELINE, CONTROL_GROUP, PARAMETERS, STEERED, WEATHER
from aggregator.planning.margins import RISKS
from aggregator.planning.modes import ModeShares
from shared.programs import CONTROL_HOMES, CONTROL_POWER, MODES, POWER, STORED
from tests.aggregator.planning.test_estimator import FRESH, HOMES, OUTLOOK, SAMPLE, now_at
from tests.aggregator.planning.test_estimator_records import ALONE, after

USUAL_KW = holding_kw(SAMPLE, 32, 0)
SETTLED = after(FRESH, 0, 2, USUAL_KW)


def tally_of(noise=10.0, **means):
    kinds = {"kw": POWER, "stored": STORED, "modes": MODES}
    kinds |= {"control_kw": CONTROL_POWER + 10, "control_homes": CONTROL_HOMES + 10}
    sums = {kinds[name]: HOMES * np.atleast_1d(mean) for name, mean in means.items()}
    return Tally(sums, dict.fromkeys(sums, noise), HOMES, HOMES)


def stepped(estimate, seconds, sent=ALONE, tally=None, outdoor_c=32.0, meter=NO_READING):
    now = now_at(0, outdoor_c)._replace(time_s=estimate.time_s + seconds)
    return step(estimate, sent, tally, World(now, meter, OUTLOOK))


def through(estimate, periods, *given, **named):
    for _ in range(periods):
        estimate = stepped(estimate, 300, *given, **named)
    return estimate


def test_a_period_integrates_the_offset_as_thermostats_do():
    """They follow the velocity for one round, of a minute, and then hold the offset."""
    estimate = stepped(stepped(SETTLED, 60, Sent(True, 1.0, 0.002)), 20, Sent(True, -0.5, 0.002))
    assert estimate.period.offset_s == pytest.approx(60 * 1.06 - 20 * 0.48)
    assert (estimate.period.steered_s, estimate.steered_s) == (80, SETTLED.time_s + 60)
    assert estimate.no_offset_s == SETTLED.time_s
    released = stepped(estimate, 10)
    assert (released.period.steered_s, released.steered_s) == (80, estimate.steered_s)
    assert released.no_offset_s == released.time_s


@pytest.mark.parametrize(("steered_s", "moves"), [(120, False), (180, True)])
def test_an_offset_moves_the_rooms_if_it_was_sent_for_most_of_the_period(steered_s, moves):
    estimate = stepped(stepped(SETTLED, steered_s, Sent(True, 2.0)), 300 - steered_s)
    assert (estimate.model.shift_c() > 0.01) == moves


def test_a_tallys_noise_and_a_dispatched_step_reach_the_filter():
    estimate = stepped(SETTLED, 1, Sent(step_kw=0.5), tally_of(1e5, kw=USUAL_KW))
    assert estimate.filtered_kw == pytest.approx(USUAL_KW + 0.5, abs=0.001)
    assert estimate.period.reported_kw.variance == pytest.approx(100**2)


@pytest.mark.parametrize(
    ("tallied", "noise", "stored"), [(0.7, 50, 0.6), (0.8, 100, 0.56), (1.4, 0, 1), (-0.4, 0, 0)]
)
def test_a_tally_of_stored_cooling_counts_less_the_noisier_it_is(tallied, noise, stored):
    assert stepped(SETTLED, 10, ALONE, tally_of(noise, stored=tallied)).stored == pytest.approx(
        stored
    )


@pytest.mark.parametrize(("stored", "seconds"), [(0.9, 1800), (0.1, 4 * 3600)])
def test_without_tallies_cold_rooms_are_taken_to_return_sooner_than_warm_ones(stored, seconds):
    before = SETTLED._replace(stored=stored)
    expected = pytest.approx(0.5 + (stored - 0.5) / e)
    assert through(before, seconds // 300).stored == expected
    assert stepped(before, seconds, ALONE, tally_of(kw=USUAL_KW)).stored == expected
    assert stepped(before, 600, ALONE, tally_of(kw=USUAL_KW)).stored == stored


def test_with_no_offset_the_tally_places_the_rooms_only_while_they_are_steered_or_returning():
    tally = tally_of(1, kw=USUAL_KW, stored=0.9)
    assert through(SETTLED, 6, ALONE, tally).model.shift_c() == pytest.approx(0, abs=0.02)
    steered = through(SETTLED, 6, Sent(True), tally)
    assert through(steered, 6, ALONE, tally).model.shift_c() < -0.3


def test_the_day_sums_how_warm_the_rooms_were_while_they_were_steered():
    assert (SETTLED.day.steered_h, SETTLED.day.warm_c_h) == (0, 0)
    estimates = [SETTLED]
    for _ in range(6):
        estimates.append(stepped(estimates[-1], 300, Sent(True, 2.0)))
    shifts_c = [each.model.shift_c() for each in estimates[1:]]
    assert estimates[-1].day.steered_h == pytest.approx(0.5)
    assert estimates[-1].day.warm_c_h == pytest.approx(sum(shifts_c) / 12, rel=0.02)
    assert min(shifts_c) > 0


def test_a_period_has_the_mean_of_the_weather_at_its_ends():
    rising = stepped(SETTLED, 300, outdoor_c=36.0).baseline_kw
    steady = stepped(SETTLED._replace(weather=(nan, 0.0)), 300, outdoor_c=34.0).baseline_kw
    assert rising == pytest.approx(steady)
    assert isnan(stepped(SETTLED, 300, outdoor_c=nan).baseline_kw)


def test_the_model_does_not_run_backwards_after_a_step_of_the_clock():
    estimate = stepped(SETTLED, -3600, Sent(True, 2.0), tally_of(kw=USUAL_KW))
    assert (estimate.model.temperatures_c == SETTLED.model.temperatures_c).all()
    assert estimate.begins_period


def test_units_draw_a_tenth_more_than_they_report_at_40_degrees_and_a_meter_is_judged_by_that():
    estimate = stepped(FleetEstimate.of(SAMPLE, ideal_units=False), now_at(0).time_s, outdoor_c=40)
    estimate = stepped(estimate, 300, outdoor_c=40.0)
    assert estimate.kw_per_reported == pytest.approx(1.1)
    meter = Reading(estimate.time_s, 4000)
    feeder = stepped(estimate, 5, ALONE, tally_of(kw=3.0), 40.0, meter).feeder
    assert feeder.other_kw == pytest.approx(4000 - 3300, abs=35)
    assert through(estimate._replace(weather=(5, 0)), 2, outdoor_c=5.0).kw_per_reported > 0.5


def test_a_control_group_that_is_apart_returns_to_the_baseline_and_is_sampled():
    tally = tally_of(kw=USUAL_KW, control_kw=USUAL_KW / 10, control_homes=0.1)
    cooled = through(SETTLED, 12, Sent(True, -2.0, control_percent=10), tally)
    cooled = cooled._replace(feeder=cooled.feeder._replace(nameplate_bias=1.2))
    shedding = Sent(True, 2.0, control_percent=10, event_end_s=cooled.time_s + 3600)
    estimate = through(cooled, 5, shedding, tally)
    before_c, air_c = (
        each.model.temperatures_c[:, : len(SAMPLE), 0].mean(axis=1) for each in (cooled, estimate)
    )
    assert before_c[CONTROL_GROUP] + 0.1 < air_c[CONTROL_GROUP] < air_c[BASELINE]
    assert air_c[STEERED] > air_c[CONTROL_GROUP] + 0.1
    sample = estimate.control.samples[-1]
    assert sample.time_s == estimate.time_s - 300
    assert (sample.homes, sample.bias, sample.metered) == (HOMES, 1.2, False)
    assert sample.carried_kw > 0, "its mass is still cold, so it draws less than the baseline"


def test_the_modelled_fleet_has_the_control_groups_share():
    def modelled_kw(percent):
        sent = Sent(True, 2.0, control_percent=percent, event_end_s=SETTLED.time_s + 3600)
        return through(SETTLED, 2, sent).modelled.reported_kw

    whole, mixed = modelled_kw(0), modelled_kw(20)
    assert mixed[STEERED] == pytest.approx(0.8 * whole[STEERED] + 0.2 * whole[BASELINE], rel=0.001)


def test_a_forecast_that_proves_too_high_is_recorded_as_a_share_of_itself():
    estimate = SETTLED._replace(forecasts_kw=((SETTLED.time_s, 4 * USUAL_KW),))
    estimate = stepped(estimate, 300)
    recorded = dict(zip(RISKS, estimate.errors.recorded, strict=True))
    assert recorded["peak"] == pytest.approx((0.75,), abs=0.01)
    assert not estimate.forecasts_kw


@pytest.mark.parametrize(("heats", "hours", "learned"), [(1, 3, 1), (1, 1, 0), (0, 3, 0)])
def test_only_a_settled_heating_fleets_abrupt_rise_is_a_surge(heats, hours, learned):
    modes, outdoor_c = ([0, 0, 0.6, 0, 0.4], 5.0) if heats else ([0, 0.6, 0, 0.4, 0], 32.0)
    estimate = stepped(FRESH, now_at(0).time_s, outdoor_c=outdoor_c)
    estimate = through(estimate, 12 * hours, ALONE, tally_of(kw=2.0, modes=modes), outdoor_c)
    estimate = stepped(estimate, 300, ALONE, tally_of(kw=4.0, modes=modes), outdoor_c)
    assert estimate.surges.last_kw == pytest.approx(2 * learned, abs=0.1)
    expected_kw = estimate.surges.expected_kw(estimate.time_s - 300, OUTLOOK.zone, 1)
    assert expected_kw == pytest.approx(2 * learned, abs=0.1)


def fault_with(modes=(1, 0), found=None, misfit=0.0, **parameters):
    """After a window with no tallies, which teaches nothing."""
    values = np.array([parameters.get(name, 0.0) for name in PARAMETERS])
    model, before = SETTLED.model._replace(parameters=values), through(SETTLED, 2)
    changes = {"modes": ModeShares(*modes), "model_fault": found, "misfit": misfit}
    return stepped(before._replace(model=model, **changes), 300).model_fault or "none"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "none"),
        ({"modes": (0.02, 0.02)}, "nearly all of its homes are off"),
        ({"modes": (0.03, 0.03)}, "none"),
        ({"weather_error_c": 30}, "29 °C warmer than forecast"),
        ({"weather_error_c": -30}, "29 °C colder than forecast"),
        ({"weather_error_c": 22}, "none"),
        ({"weather_error_c": 22, "found": "earlier"}, "warmer than forecast"),
        ({"weather_error_c": 20, "found": "earlier"}, "none"),
        ({"modes": (0, 1), "size": -2}, "far less than any would in such cold"),
        ({"modes": (0, 1), "size": -1.5}, "none"),
        ({"size": -2}, "none"),
        ({"misfit": 0.6}, "drawn much more for hours"),
        ({"misfit": -0.6}, "drawn much less for hours"),
        ({"misfit": 0.3}, "none"),
        ({"misfit": 0.3, "found": "earlier"}, "drawn much more for hours"),
        ({"misfit": 0.2, "found": "earlier"}, "none"),
    ],
)
def test_a_fault_of_the_model_is_named_and_clears_only_at_a_lower_threshold(given, words):
    assert words in fault_with(**given)


@pytest.mark.parametrize(("ratio", "share"), [(2, 0.5), (0.5, -0.5), (1.02, 0)])
def test_the_misfit_is_a_mean_over_three_hours_of_what_noise_does_not_explain(ratio, share):
    estimate = through(SETTLED._replace(misfit=0.0), 3, ALONE, tally_of(kw=ratio * USUAL_KW))
    # The model's own error is allowed 2% of the rated power, and a step passes for some scatter.
    assert estimate.misfit == pytest.approx(share / 12, rel=0.3)


def test_the_misfit_keeps_eleven_twelfths_of_itself_through_a_window_that_fits():
    estimate = through(SETTLED._replace(misfit=0.24), 3, ALONE, tally_of(kw=USUAL_KW))
    assert estimate.misfit == pytest.approx(0.22)
    assert estimate.window.start_s == estimate.time_s


def test_a_meter_is_paired_with_the_variance_of_the_whole_fleets_tally():
    estimate = SETTLED
    for _ in range(2):
        estimate = stepped(
            estimate, 5, ALONE, tally_of(30, kw=3), meter=Reading(estimate.time_s, 1)
        )
    assert estimate.feeder.tallied_kw.variance == pytest.approx(30**2)


def test_the_share_of_units_running_counts_against_heating():
    estimate = stepped(SETTLED, 10, ALONE, tally_of(modes=[0, 0.1, 0.5, 0.1, 0.3]))
    assert estimate.period.running.value == pytest.approx(0.1 - 0.3, abs=0.01)


def test_a_control_groups_sample_has_the_weathers_ratio_and_says_if_a_meter_was_live():
    tally = tally_of(kw=3.0, control_kw=0.3, control_homes=0.1)
    estimate = stepped(FleetEstimate.of(SAMPLE, ideal_units=False), now_at(0).time_s, outdoor_c=40)
    for _ in range(60):
        meter = Reading(estimate.time_s, 4000)
        estimate = stepped(estimate, 10, Sent(control_percent=10), tally, 40.0, meter)
    sample = estimate.control.samples[-1]
    assert sample.bias == pytest.approx(1.1 * estimate.feeder.nameplate_bias, rel=0.01)
    assert sample.metered


def test_a_delivered_shed_is_against_the_baseline_that_the_control_group_has_corrected():
    sent = Sent(True, control_percent=10, event_end_s=SETTLED.time_s + 3600, planned_shed_kw=1.0)
    estimate = stepped(SETTLED, 10, sent, tally := tally_of(kw=1.0, control_kw=0.1))
    corrected = estimate._replace(control=estimate.control._replace(correction=1.2))
    estimate = stepped(corrected, 290, sent, tally)
    # The model's error over an event, 3%, is weighed against that of the group's share.
    control = estimate.control
    ratio = 1 + (control.correction - 1) * 0.03**2 / (0.03**2 + control.share.variance)
    assert 1 < ratio < 1.2
    assert estimate.delivered_shed_kw.value == pytest.approx(ratio * estimate.baseline_kw - 1)


def test_tallies_are_compared_with_the_model_as_it_was_half_a_round_before():
    estimate = stepped(SETTLED, 300, ALONE, tally_of(kw=USUAL_KW), outdoor_c=38.0)
    before_kw, after_kw = (each.modelled.reported_kw[STEERED] for each in (SETTLED, estimate))
    # Rounds are a minute, and so that is a tenth of a period.
    assert estimate.window.predicted[0][STEERED] == pytest.approx(0.9 * after_kw + 0.1 * before_kw)


def test_a_surprise_is_not_put_down_to_the_weather_while_tallies_place_the_rooms():
    def weather_variance(sent):
        estimate = through(SETTLED, 3, sent, tally_of(kw=3 * USUAL_KW, stored=0.5))
        return estimate.model.covariance[WEATHER, WEATHER]

    assert weather_variance(Sent(True)) < 0.9 * weather_variance(ALONE)


def test_a_shortfall_is_a_share_of_the_planned_shed():
    sent = Sent(True, event_end_s=SETTLED.time_s + 300, planned_shed_kw=2.0)
    estimate = stepped(SETTLED, 300, sent, tally_of(kw=SETTLED.baseline_kw - 0.5))
    recorded = dict(zip(RISKS, stepped(estimate, 300).errors.recorded, strict=True))
    assert recorded["cooling shed"] == pytest.approx((0.75,), abs=0.01)


def test_the_rooms_follow_the_periods_mean_offset():
    swinging = stepped(stepped(SETTLED, 150, Sent(True, 0.5)), 150, Sent(True, 0.0))
    steady, further = (stepped(SETTLED, 300, Sent(True, offset)) for offset in (0.25, 0.5))
    assert swinging.model.shift_c() == pytest.approx(steady.model.shift_c())
    assert steady.model.shift_c() < further.model.shift_c()


def test_a_tally_of_stored_cooling_moves_the_last_value():
    estimate = stepped(SETTLED._replace(stored=0.9), 10, ALONE, tally_of(50, stored=0.7))
    assert estimate.stored == pytest.approx(0.8)


def test_a_window_has_the_tallys_noise_and_the_models_power_with_any_surge():
    surging = SETTLED._replace(modes=ModeShares(0, 1))
    surging = through(surging, 9, ALONE, tally_of(kw=USUAL_KW))
    estimate = stepped(surging, 300, ALONE, tally_of(kw=USUAL_KW + 2))
    modelled_kw = estimate.modelled.reported_kw[STEERED]
    assert estimate.window.measured[0].variance == pytest.approx(0.01**2)
    assert estimate.window.predicted[0][STEERED] == pytest.approx(modelled_kw + 2, abs=0.05)
    assert estimate.scatter.residual_kw == pytest.approx(USUAL_KW + 2 - modelled_kw)


def test_strips_that_run_count_in_the_rated_power():
    heating = SETTLED._replace(model=SETTLED.model.with_modes(0, 1))
    estimate = through(heating, 12, outdoor_c=-20.0)
    assert estimate.modelled.rated_kw > 1.1 * estimate.model.compressors_kw


def test_an_event_in_the_signal_parts_the_control_group():
    sent = Sent(True, 2.0, control_percent=10, event_end_s=SETTLED.time_s + 3600)
    assert stepped(SETTLED, 10, sent).control.apart_s == SETTLED.time_s


def test_the_daily_mean_temperature_moves_with_the_time_that_has_passed():
    before_c = SETTLED.modes.daily_mean_c
    after_c = stepped(SETTLED, 3600, outdoor_c=before_c - 10).modes.daily_mean_c
    assert after_c == pytest.approx(before_c - 10 * (1 - e ** (-1 / 24)))
