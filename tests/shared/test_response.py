import numpy as np
import pytest

from shared.response import deviation, remember_price


def test_the_price_history_is_an_exponentially_weighted_mean_and_variance():
    prices, mean, variance = [40, 20, 90, 55], 40.0, 0.0
    for price in prices[1:]:
        mean, variance = remember_price(mean, variance, price, 86_400 / 4)
    weights = [0.75**3, 0.25 * 0.75**2, 0.25 * 0.75, 0.25]
    assert mean == pytest.approx(np.average(prices, weights=weights))
    assert variance == pytest.approx(np.cov(prices, aweights=weights, ddof=0))


@pytest.mark.parametrize(("mean", "variance", "wanted"), [(40, 81, 9), (-40, 1, 4), (0, 0, 1)])
def test_the_deviation_is_at_least_a_tenth_of_the_mean_and_at_least_one(mean, variance, wanted):
    assert deviation(mean, variance) == pytest.approx(wanted)
