"""What a signed but hostile signal, or a watcher with a stopwatch, can get from a thermostat."""

import pytest

from aggregator.tally.unmasking import sign_signal
from device.credentials import Credentials
from hil.benches.lab_home import LabHome
from shared import topics
from shared.wire import Refused
from tests.cohorts import NOW, Cohort, make_signal
from tests.device.rig import InstantBroker


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path, 1)


def market(cohort, period, price, grid_low=40.0):
    values = period, price, price, 1, grid_low, 1, 0, 0
    signal = make_signal(NOW + period, program=2, values=values)
    cohort.reports(sign_signal(signal, cohort.fleet.signer), signal.round)
    return cohort.thermostats[0].offset


@pytest.mark.long
def test_the_market_recovers_from_absurd_prices(cohort):
    market(cohort, 0, 3.4e38, grid_low=-3e38)
    for period in range(1, 7000):
        market(cohort, period, 40)
    assert market(cohort, 7000, 48) == pytest.approx(2, abs=0.1)


def test_a_refused_signal_does_not_cost_the_market_its_history(cohort):
    market(cohort, 0, 40)
    with pytest.raises(Refused, match="malformed"):
        cohort.reports(sign_signal(make_signal(NOW + 1, values=(1.0,)), cohort.fleet.signer), NOW)
    # Against a history that began afresh at 44, the price of 44 would be no rise at all.
    assert market(cohort, 2, 44, grid_low=44) == pytest.approx(1, abs=0.01)


def test_a_report_leaves_a_fixed_time_after_its_signal(cohort):
    keys, broker = Credentials(str(cohort.fleet.device_path(cohort.devices[0]))), InstantBroker()
    home = LabHome({}, keys, broker.connect)
    home.step(NOW, 100, 24.0)
    firmware, sent = home.firmware, []
    firmware.hold_ms, firmware.client.publish = 600, lambda topic, _: sent.append(topic)
    for _ in range(10):
        firmware.communicate(20)
    broker.publish(topics.signal(1), sign_signal(make_signal(), cohort.fleet.signer))
    firmware.communicate(20)
    assert firmware.member.signal
    # The first stretch is the time that the report took to work out.
    for elapsed_ms, reports in (190, 0), (400, 0), (20, 1), (20, 1):
        firmware.communicate(elapsed_ms)
        assert sent.count(topics.report(1, keys.device)) == reports

    # Nor does a second signal on its heels show how long the first took.
    for number in 1, 2:
        broker.publish(
            topics.signal(1), sign_signal(make_signal(NOW + number), cohort.fleet.signer)
        )
    for elapsed_ms, taken, reports in (20, 1, 1), (500, 1, 1), (100, 1, 2), (20, 2, 2), (600, 2, 3):
        firmware.communicate(elapsed_ms)
        assert firmware.member.signal.round == NOW + taken
        assert sent.count(topics.report(1, keys.device)) == reports
