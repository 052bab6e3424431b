import json

import numpy as np
import pytest
from scipy.optimize import minimize

from aggregator.planning.auction import clear


def cleared(bids, base_price, cap_kw, **more):
    prices, kw = np.array(bids, float).reshape(-1, 2).T
    found = clear(prices, kw, base_price, cap_kw, **more)
    return (
        found.price,
        pytest.approx(found.cleared_kw),
        pytest.approx(found.tie_share),
        found.outcome,
    )


def test_example_2_of_li_et_al_clears_at_50(thermoflock, tmp_path):
    """User i takes all of its one unit at any price up to i - 1."""
    path = tmp_path / "bids.csv"
    path.write_text("price,kw\n" + "".join(f"{user - 1},1\n" for user in range(1, 101)))
    found = json.loads(
        thermoflock("clear", path, "--base-price", 20, "--cap-kw", 50, "--json").stdout
    )
    assert (found["price"], found["cleared_kw"]) == (50, 50)


@pytest.mark.parametrize(
    ("bids", "base_price", "cap_kw", "more", "expected"),
    [
        ([], 20, 10, {}, (20, 0, 1, "no bids")),
        ([(30, 4), (20, 3), (19, 5)], 20, 10, {}, (20, 7, 1, "uncongested")),
        ([(10, 4)], 20, 10, {}, (20, 0, 1, "uncongested")),
        ([(50, 4), (30, 6), (30, 2), (25, 9)], 20, 10, {}, (30, 10, 0.75, "congested")),
        ([(50, 4), (30, 6)], 20, 10, {}, (20, 10, 1, "uncongested")),
        ([(50, 0.1), (40, 0.2), (30, 1)], 20, 0.3, {}, (40, 0.3, 1, "congested")),
        ([(0, 4)], 0, 10, {}, (0, 4, 1, "uncongested")),
        ([(0, 4), (-5, 8), (-30, 1)], -20, 10, {}, (-5, 10, 0.75, "congested")),
        ([(50, 4)], 20, 10, {"must_run_kw": 10}, (50, 10, 0, "must-run over cap")),
        ([(50, 4)], 20, 10, {"must_run_kw": 12}, (50, 12, 0, "must-run over cap")),
        ([(50, 4)], 20, 10, {"must_run_kw": 8}, (50, 10, 0.5, "congested")),
        ([(50, 4), (30, 8)], 20, 99, {"supply_slope": 2}, (30, 5, 1 / 8, "uncongested")),
        ([(50, 4), (25, 8)], 20, 99, {"supply_slope": 2}, (28, 4, 1, "uncongested")),
    ],
)
def test_each_boundary_has_its_outcome(bids, base_price, cap_kw, more, expected):
    assert cleared(bids, base_price, cap_kw, **more) == expected


@pytest.mark.parametrize("seed", range(10))
def test_concave_bidders_get_the_team_optimum(seed):
    chance, steps = np.random.default_rng(seed), 4000
    worth, bend, most = chance.uniform(20, 80, 8), chance.uniform(2, 15, 8), chance.uniform(1, 6, 8)
    slope, cap_kw = chance.choice([0, 0.8]), chance.uniform(5, 30)
    team = minimize(
        lambda a: -(worth @ a - bend @ a**2 / 2 - 25 * a.sum() - slope * a.sum() ** 2 / 2),
        np.zeros(8),
        bounds=[(0, kw) for kw in most],
        constraints={"type": "ineq", "fun": lambda a: cap_kw - a.sum()},
        tol=1e-10,
    )
    # Each bids its marginal value, in small steps.
    prices = worth[:, None] - (bend * most)[:, None] * (np.arange(steps) + 0.5) / steps
    kw = np.repeat(most[:, None] / steps, steps, axis=1)
    found = clear(prices.ravel(), kw.ravel(), 25, cap_kw, slope)
    served = np.where(prices == found.price, found.tie_share, prices > found.price)
    assert (served * kw).sum(axis=1) == pytest.approx(team.x, abs=0.003)
