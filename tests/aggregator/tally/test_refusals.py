"""What a collector and the aggregator turn away, each under its own reason."""

from hashlib import sha256

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.tally import collector_gate
from aggregator.tally.collector_gate import CollectorGate
from aggregator.tally.sums import MEMBER, Sum, encode_sum
from shared.wire import Refused, encode_signal
from tests.cohorts import NOW, UPTIME, Cohort, make_signal


@pytest.fixture(scope="module")
def enrolled(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("fleet"), 21)


@pytest.fixture
def cohort(enrolled):
    enrolled.restart(seed=0)
    return enrolled


def test_a_collector_counts_each_bad_message_and_adds_none_of_them(cohort):
    collector, message = cohort.collector, cohort.unmasker.sign(make_signal())
    (first, report), (second, other), *_ = cohort.reports(message, NOW).items()
    assert [collector.open(message, retained, NOW, UPTIME) for retained in (1, 1, 0)] == [0, 0, 1]
    collector.add(str(first), report, True)
    collector.add(str(second), report, False)
    for _ in range(2):
        collector.add(str(first), report, False)
    collector.set_roster([first])
    collector.add(str(second), other, False)
    reasons = ("report retained", "report topic", "report duplicate", "report not enrolled")
    assert collector.refused == {"signal retained": 2} | dict.fromkeys(reasons, 1)
    assert collector.turnout == 1


def test_a_device_revoked_in_mid_round_is_left_out_of_its_sum(cohort):
    collector, message = cohort.collector, cohort.unmasker.sign(make_signal())
    collector.open(message, False, NOW, UPTIME)
    for device, report in cohort.reports(message, NOW).items():
        collector.add(str(device), report, False)
    collector.set_roster(cohort.devices[1:])
    assert cohort.unmasker.unmask(1, collector.release()).turnout == 20


def test_one_early_report_is_kept_for_a_device_and_only_until_the_next_signal(cohort):
    collector, device = cohort.collector, cohort.devices[0]
    for number in NOW + 10, NOW + 20:
        reports = cohort.reports(cohort.unmasker.sign(make_signal(number)), number, [0])
        collector.add(str(device), reports[device], False)
    assert collector.refused == {"report round": 1}
    collector.open(cohort.unmasker.sign(make_signal()), False, NOW, UPTIME)
    assert (collector.refused, collector.turnout) == ({"report round": 2}, 0)


def test_a_round_too_old_to_be_remembered_is_never_summed_again(cohort, monkeypatch):
    monkeypatch.setattr(collector_gate, "_REMEMBERED_ROUNDS", 3)
    gate = CollectorGate(cohort.fleet.signer.public_key().public_numbers().n, 1)

    def admitted(offset_s):
        try:
            message = cohort.unmasker.sign(make_signal(NOW + offset_s))
            return bool(gate.admit(message, False, NOW + offset_s, UPTIME))
        except Refused:
            return False

    assert all(map(admitted, [0, 10, 20, 30, 40]))
    assert list(map(admitted, [0, 10, 20, 15])) == [False, False, False, True]


@pytest.mark.parametrize(
    ("homes", "slots", "reason"),
    [
        (range(20), 1, None),
        (range(19), 1, "quorum"),
        # A collector that listed one home many times could have that home's masks taken off.
        ([0, *range(19)], 1, "malformed"),
        (range(20), 2, "malformed"),
        ([*range(19), None], 1, "not enrolled"),
    ],
)
def test_the_aggregator_checks_a_signed_sum_for_itself(cohort, homes, slots, reason):
    key, signal, devices = Ed25519PrivateKey.generate(), make_signal(), list(range(1, 22))
    cohort.unmasker.set_cohort(1, key.public_key(), devices)
    cohort.unmasker.sign(signal)
    members = np.array([(99 if at is None else devices[at], bytes(8)) for at in homes], MEMBER)
    digest = sha256(encode_signal(signal)).digest()
    total = Sum(1, NOW, digest, len(members), np.zeros(slots, np.uint32), members)
    assert cohort.unmasker.unmask(2, encode_sum(total, key)) is None
    assert (cohort.unmasker.unmask(1, encode_sum(total, key)) is None) == bool(reason)
    assert list(cohort.unmasker.refused) == ["sum cohort", f"sum {reason}"][: 1 + bool(reason)]
