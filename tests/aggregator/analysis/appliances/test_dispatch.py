import numpy as np
import pytest

from aggregator.analysis.appliances.dispatch import (
    draw_moves,
    draw_starts,
    move_probabilities,
    start_signal,
)


def test_moves_are_binomial_about_those_wanted_and_never_one_that_is_not():
    wanted = np.array([[0, 30_000, 10_000], [0, 0, 0], [5000, 0, 5000]], float)
    states = np.repeat([0, 2], [40_000, 10_000])
    picked = draw_moves(move_probabilities(wanted), states, np.random.default_rng(0))
    made = np.bincount(3 * states + picked, minlength=9).reshape(3, 3)
    assert (made[wanted == 0] == 0).all()
    assert np.abs(made - wanted).max() < 4 * np.sqrt(40_000 * 0.75 * 0.25)


@pytest.mark.parametrize(
    ("started", "wanted", "signal"),
    [(0, 10, (0, 1)), (0, 15, (2, 0.25)), (14, 18, (2, 0.25)), (14, 14, (0, 0)), (0, 99, (3, 1))],
)
def test_the_signal_names_the_last_epoch_served_and_its_share(started, wanted, signal):
    assert start_signal(np.array([10.0, 10, 30, 35]), started, wanted) == signal


def test_those_that_came_first_start_first():
    arrived = np.repeat([0, 1, 2], 10_000)
    signal = start_signal(np.array([1e4, 2e4, 3e4]), 0, 13_000)
    starting = draw_starts(signal, arrived, np.random.default_rng(0))
    assert np.bincount(arrived, starting) == pytest.approx([10_000, 3000, 0], abs=4 * 46)
    assert starting[:10_000].all()
    assert not starting[20_000:].any()
