"""What protects a report: enough noise, and masks that are never the same twice."""

import struct
from math import sqrt

import numpy as np
import pytest
from scipy import stats

from aggregator.tally.keys import derive_key
from device.credentials import Credentials
from hil.benches.units import verify_once
from shared.masks import Mask
from shared.programs import DEMAND, POWER
from shared.wire import Field, decode_report
from tests.cohorts import NOW, QUIET, Cohort, make_signal

HOMES = 20


@pytest.fixture(scope="module")
def enrolled(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("fleet"), HOMES)


@pytest.fixture
def cohort(enrolled):
    enrolled.restart(seed=0)
    for member in enrolled.members:
        member.gate.verify = verify_once
    return enrolled


@pytest.mark.parametrize(
    ("fields", "rounds", "scale"),
    [
        # The Laplace scale is the bound over ε, and twice that for a histogram.
        ([Field(POWER, 1, 800, 1_000_000)] * 8, 250, 800),
        ([Field(POWER, 1, 300, 100_000)] * 8, 250, 3000),
        ([Field(DEMAND, 100, 800, 400_000)], 20, 4000),
    ],
)
def test_a_quorum_of_real_thermostats_adds_the_whole_laplace_noise(cohort, fields, rounds, scale):
    # Every home is off and `track` has no histogram, so the sums are all noise.
    signals = (make_signal(NOW + 10 * at, HOMES, fields=tuple(fields)) for at in range(rounds))
    noise = np.concatenate([cohort.round(signal).sums for signal in signals])
    assert noise.std() == pytest.approx(sqrt(2) * scale, rel=0.08)
    assert stats.kstest(noise, stats.laplace(scale=scale).cdf).pvalue > 0.001


def quiet_report(cohort, number):
    """The first home's nonce and masked slots. Its answer is zeros, with no noise."""
    signal = make_signal(number, fields=(Field(DEMAND, 100, 1, QUIET),))
    (report,) = cohort.reports(cohort.unmasker.sign(signal), number, [0]).values()
    _, _, nonce, slots = decode_report(report)
    return nonce, struct.unpack(">100I", slots)


def test_a_round_answered_again_after_a_false_clock_has_new_masks(cohort):
    """With the same masks, the difference of two reports would be that of the two answers."""
    reports = []
    for _ in range(5):
        cohort.restart()
        reports.append(quiet_report(cohort, NOW))
    assert len({nonce for nonce, _ in reports}) == 5
    assert len({word for _, words in reports for word in words}) >= 499


def test_no_mask_repeats_between_rounds_or_slots_even_under_one_nonce():
    words = [word for number in (1, 2) for word in Mask(bytes(16)).words(bytes(8), number, 128)]
    assert len(set(words)) == 256


@pytest.mark.parametrize("holder", ["aggregator_key", "collector_key"])
def test_one_key_alone_leaves_a_report_uniform(cohort, holder):
    keys = Credentials(str(cohort.fleet.device_path(cohort.devices[0])))
    nonce, words = quiet_report(cohort, NOW)
    left = np.subtract(words, Mask(getattr(keys, holder)).words(nonce, NOW, 100)) % 2**32
    assert stats.kstest(left / 2**32, "uniform").pvalue > 0.001


def test_every_device_and_purpose_has_a_key_of_its_own():
    secrets, purposes = (bytes(32), b"\1" * 32), ("mask", "mac", "changes")
    keys = {derive_key(s, p, device) for s in secrets for p in purposes for device in (0, 1, 256)}
    assert len(keys) == 18
    assert {len(key) for key in keys} == {16}
