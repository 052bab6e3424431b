import json
import math
import random

import numpy as np
import pytest
from scipy import stats

from shared import noise
from shared.wire import Field

SLOTS = 100


def totals(scale, quorum, homes, count, seed=0):
    """The sums of `homes` shares."""
    source, found = random.Random(seed).randbytes, []
    for _ in range(count // SLOTS):
        slots = [0] * SLOTS
        for _ in range(homes):
            noise.add_shares(slots, scale, quorum, source)
        found += slots
    return np.array(found)


def fits_laplace(draws, scale):
    """The p-value of a chi-squared test, over bins that reach far into both tails."""
    law = stats.dlaplace(1 / scale)
    edges = np.unique(law.ppf([0.002, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.998]))
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(seen, len(draws) * np.diff(law.cdf(edges), prepend=0, append=1)).pvalue


@pytest.fixture(params=["double", "single"])
def precision(request, monkeypatch):
    """numpy keeps a float32 through arithmetic with Python's numbers, as an ESP32 would."""
    if request.param == "single":
        for name in "exp", "expm1", "log":
            exact = getattr(math, name)
            monkeypatch.setattr(noise, name, lambda x, f=exact: np.float32(f(np.float32(x))))
        draw = noise.uniform
        monkeypatch.setattr(noise, "uniform", lambda source: np.float32(draw(source)))


@pytest.mark.parametrize(("scale", "quorum"), [(2.0, 20), (800.0, 450), (2.0**20, 90)])
def test_a_quorums_shares_add_up_to_discrete_laplace_noise(precision, scale, quorum):
    draws = totals(scale, quorum, quorum, 6000)
    assert fits_laplace(draws, scale) > 0.001
    assert fits_laplace(draws, scale * 0.85) < 1e-6
    # If the low bit were biased it would show through the noise, however wide.
    assert scale < 100 or abs((draws % 2).mean() - 0.5) < 0.03


def test_above_the_quorum_there_is_only_more_noise(precision):
    draws, law = totals(800.0, 20, 30, 6000), stats.dlaplace(1 / 800)
    assert draws.var() == pytest.approx(1.5 * law.var(), rel=0.1)
    for reach in 200, 800, 2400:
        assert (np.abs(draws) > reach).mean() > 2 * law.sf(reach)


def test_a_share_is_a_difference_of_gamma_mixed_poisson_draws():
    shape, ratio, source = 1 / 20, math.exp(-1 / 50), np.random.default_rng(0)
    up, down = source.poisson(source.gamma(shape, ratio / (1 - ratio), (2, 40_000)))
    assert stats.ks_2samp(totals(50.0, 20, 1, 40_000), up - down).pvalue > 0.001


def test_micropython_draws_the_same_law(micropython):
    printed = micropython("""
import json, random
from shared.noise import add_shares
random.seed(1)
slots = [0] * 3000
for _ in range(20):
    add_shares(slots, 800.0, 20, lambda count: bytes(random.getrandbits(8) for _ in range(count)))
print(json.dumps(slots))
""")
    assert fits_laplace(np.array(json.loads(printed)), 800) > 0.001


def test_a_histogram_has_twice_the_sensitivity_of_a_number():
    assert Field(1, 1, 800, 500_000).noise_scale() == 1600
    assert Field(4, 60, 800, 500_000).noise_scale() == 3200


def test_a_uniform_draw_is_never_0_or_1():
    assert [noise.uniform(lambda n, b=b: bytes([b] * n)) for b in (0, 255)] == [2**-24, 1 - 2**-24]
