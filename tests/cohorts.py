"""A cohort in memory: real thermostats' members, a real collector and a real unmasker."""

import os
import random

from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.mqtt.processes import free_port
from aggregator.tally.unmasking import Unmasker
from device.control.rules import advance
from device.control.state import Thermostat
from device.credentials import Credentials
from device.member import Member
from shared.programs import POWER
from shared.wire import Field, Signal

NOW = 1_800_000_000
UPTIME = 10**6
QUIET = 4000 * 10**6
"""So large an ε that a share is all but surely zero, for tests of exact sums."""


def make_fleet(path, count, epsilon=1.0, **options):
    fleet = FleetFolder.create(path, port=free_port(), **options)
    return fleet, enroll(fleet, [Applicant(f"home {n}") for n in range(count)], Limits(epsilon))


def make_signal(number=NOW, quorum=20, micro_epsilon=10**6, bound=800, **changes):
    fields = (Field(POWER, 1, bound, micro_epsilon),)
    usual = dict(cohort=1, round_s=10, valid_s=30, outdoor_c=33.0, solar_w_m2=500, program=1)  # noqa: C408
    return Signal(round=number, quorum=quorum, **usual | {"fields": fields, "values": ()} | changes)


def thermostat(running=0, rated_kw=1.0, **fields):
    """In the middle of its band, and free of its lockout."""
    t = Thermostat()
    vars(t).update(running=running, rated_kw=rated_kw, **fields)
    advance(t, t.setpoint_c, 1000.0)
    return t


class Cohort:
    def __init__(self, path, count, epsilon=4000.0, seed=None):
        self.fleet, self.devices = make_fleet(path, count, epsilon)
        self.folder = CollectorFolder(self.fleet.collector_path(1))
        self.thermostats = [thermostat() for _ in self.devices]
        self.restart(seed)

    def restart(self, seed=None):
        source = os.urandom if seed is None else random.Random(seed).randbytes
        self.members = [
            Member(t, Credentials(str(self.fleet.device_path(device))), source)
            for t, device in zip(self.thermostats, self.devices, strict=True)
        ]
        self.collector = self.folder.collector()
        self.unmasker = Unmasker(self.fleet.signer, self.fleet.secret)
        self.unmasker.set_cohort(1, *self.fleet.cohorts()[1])

    def reports(self, message, now_s, homes=None):
        homes = range(len(self.members)) if homes is None else homes
        return {
            self.devices[home]: self.members[home].answer(message, False, now_s, UPTIME)
            for home in homes
        }

    def collect(self, message, now_s, reports):
        self.collector.open(message, False, now_s, UPTIME)
        for device, report in reports.items():
            self.collector.add(str(device), report, False)
        return self.collector.release()

    def round(self, signal, homes=None):
        message = self.unmasker.sign(signal)
        reports = self.reports(message, signal.round, homes)
        return self.unmasker.unmask(1, self.collect(message, signal.round, reports))
