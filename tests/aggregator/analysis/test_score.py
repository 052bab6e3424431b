import numpy as np
import pytest

from aggregator.analysis.score import score


def noise(samples, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, samples)


def parts(result):
    return result.accuracy, result.delay, result.precision


@pytest.mark.parametrize("samples", [1, 2, 3, 29, 31, 360, 361, 1000])
def test_a_perfect_response_of_any_length_scores_one(samples):
    result = score(noise(samples), noise(samples))
    assert result.total == pytest.approx(1)
    assert len(result.hours) == -(-samples // 360)


@pytest.mark.parametrize(("late_s", "delay"), [(10, 1), (60, 250 / 300), (150, 160 / 300)])
def test_a_late_copy_is_accurate_to_the_end_of_the_data_and_loses_delay(late_s, delay):
    signal = noise(720)
    result = score(signal, np.roll(signal, late_s // 10))
    assert (result.accuracy, result.delay) == pytest.approx((1, delay))


def test_half_the_response_loses_only_precision():
    assert parts(score(noise(360), noise(360) / 2)) == pytest.approx((1, 1, 0.5))


def test_no_response_scores_nothing():
    assert score(noise(360), np.zeros(360)).total == 0


def test_a_flat_window_counts_only_towards_precision():
    signal = np.tile([1.0, -1.0], 180)
    signal[:30] = 1
    response = signal.copy()
    response[:30] = 0
    assert parts(score(signal, response)) == pytest.approx((1, 1, 11 / 12))


def test_an_hour_without_movement_scores_its_precision():
    assert parts(score(np.ones(360), np.full(360, 0.8))) == pytest.approx((0.8, 0.8, 0.8))
    assert score(np.zeros(360), np.zeros(360)).total == 1
    assert score(np.zeros(360), noise(360)).total == 0


def test_a_short_last_hour_weighs_less():
    signal = noise(540)
    result = score(signal, signal * np.repeat([1, 0.4], [360, 180]))
    assert [hour.precision for hour in result.hours] == pytest.approx([1, 0.4])
    assert result.precision == pytest.approx(0.8)


def test_it_agrees_with_the_definition_written_as_loops():
    signal = np.cumsum(noise(720))
    response = 0.8 * np.roll(signal, 4) + noise(720, 1)
    best = [
        max(
            (
                (np.corrcoef(signal[at : at + 30], response[at + d : at + d + 30])[0, 1], late)
                for d in range(31)
                for late in [min(1, (310 - 10 * d) / 300)]
            ),
            key=sum,
        )
        for at in range(0, 360, 30)
    ]
    precision = 1 - abs(response - signal)[:360].mean() / abs(signal[:360]).mean()
    expected = (*np.mean(best, axis=0), precision)
    assert parts(score(signal, response).hours[0]) == pytest.approx(expected)
