import numpy as np
import pytest

from aggregator.planning.price_fit import fit_appliances, fit_signal_chain
from aggregator.planning.price_model import Appliances, warmer_share


def test_the_rates_of_a_simulated_signal_are_recovered():
    rates_per_s = np.array([[0.08, 0.01], [0.03, 0.05]])
    level, way, signal = 5, 1, []
    for draw in np.random.default_rng(0).random(200_000):
        fall, rise = rates_per_s[way] * (level > 0, level < 10)
        if draw < fall + rise:
            way = int(draw >= fall)
            level += 2 * way - 1
        signal.append(level / 5 - 1)
    fitted = fit_signal_chain(np.array(signal), 1, 11)
    assert fitted.jumps_per_s == pytest.approx(rates_per_s, rel=0.1)


def test_without_data_the_papers_values_stand():
    chain = fit_signal_chain(np.zeros(1), 4, 21)
    assert chain.jumps_per_s[1] == pytest.approx(np.array([0.2, 0.8]) / 15)
    assert fit_appliances(*np.full((3, 500), np.nan), 4, Appliances()) == Appliances()


def test_the_elbows_relation_to_the_signal_is_recovered_from_noisy_totals():
    true, random, units = Appliances(1 / 90, 1 / 400, 0.4, -0.25), np.random.default_rng(0), 20_000
    signal = np.sin(np.arange(6000) / 50)
    thresholds = np.repeat(random.random(600), 10)
    running, seen = units // 2, []
    for threshold, level in zip(thresholds, signal, strict=True):
        seen.append((running + random.laplace(0, 5)) / units)
        starting = 4 * true.looks_per_s * warmer_share(threshold, true.elbow_at(level))
        running += random.binomial(units - running, starting)
        running -= random.binomial(round(seen[-1] * units), 4 * true.stops_per_s)
    seen[100:120] = [np.nan] * 20
    fitted = fit_appliances(np.array(seen), thresholds, signal, 4, Appliances())
    assert fitted == pytest.approx(true, rel=0.1)
