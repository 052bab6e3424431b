import numpy as np
import pytest

from aggregator.analysis.contracts import marginal_costs, price_chart
from aggregator.models.populations import draw_homes
from hil.benchmarks.highs import highs_cost
from tests.aggregator.analysis.desk_cases import hot_day, paper_home, steady_day


def test_a_home_costs_what_the_fleet_saves_without_it():
    homes, horizon = draw_homes("first-order", 3), hot_day(600)
    rest = [highs_cost(homes.take(np.delete(np.arange(3), home)), horizon) for home in range(3)]
    expected = highs_cost(homes, horizon) - np.array(rest)
    assert marginal_costs(homes, horizon) == pytest.approx(expected)


def test_on_a_flat_tariff_a_room_coasts_to_its_warm_edge_and_stays():
    chart = price_chart(paper_home(1, 20), steady_day(np.full(1440, 100)))
    lift_c = 12 - np.linspace(0.5, 1.5, 11)
    expected = lift_c / 2 / 2.5 * (24 - 20 * np.log(12 / lift_c)) * 100 / 1000
    assert chart.cost == pytest.approx(expected, rel=1e-5)
    assert chart.slope_per_c == pytest.approx(expected[-1] - expected[0], rel=1e-3)
    assert chart.fitted.mean() == pytest.approx(expected.mean(), rel=1e-5)


@pytest.mark.parametrize("houses", ["first-order", "two-node"])
@pytest.mark.parametrize("seed", range(4))
def test_a_wider_band_is_cheaper_even_in_a_fleet_of_three(houses, seed):
    chart = price_chart(draw_homes(houses, 3, seed), hot_day())
    assert (np.diff(chart.cost) < 0).all()
    assert chart.slope_per_c < 0
