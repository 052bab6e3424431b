"""An aggregator that signs what it likes and drops what it likes, against a split collector.

It probes the real collector, with real reports, for the most telling round that it will sum. The
long watches then draw sums of that round's noise, for the homes that the collector would count.
"""

import tempfile
from dataclasses import dataclass, replace
from itertools import product
from math import sqrt
from pathlib import Path
from random import Random
from statistics import fmean

import numpy as np
from scipy.ndimage import gaussian_filter1d

from aggregator.fleet.collector_folder import CERTIFICATE_FILE, CollectorFolder
from aggregator.fleet.enrolment import Applicant, Limits, admit_collector, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.models.series import Conditions, Floats
from aggregator.tally.epsilon import DAY_S
from aggregator.tally.unmasking import Unmasker
from device.control.state import Thermostat
from device.credentials import Credentials
from device.member import Member
from hil.benches.simulated import SimulatedBench
from hil.benches.units import verify_once
from hil.plant.stock import draw_stock
from shared.programs import POWER, PROGRAMS
from shared.wire import MICRO, UNITS, Field, Refused, Signal

_STEP_S, _START_S = 10, 1_800_000_000
_DRIVEN_S = 1200
"""The period with which it starts and stops a home, to see whether that obeys."""


class SplitFleet:
    """Real keys, members, collector and unmasker, with the aggregator in the broker's place."""

    def __init__(self, folder: Path, homes: int, limits: Limits, seed: int = 0) -> None:
        self.fleet = fleet = FleetFolder.create(folder / "fleet", split=True)
        self.folder = CollectorFolder.create(folder / "collector", fleet.identity, 1, 20)
        certificate = admit_collector(fleet, self.folder.path / "request.json")
        (self.folder.path / CERTIFICATE_FILE).write_bytes(certificate.read_bytes())
        self.devices = enroll(fleet, [Applicant(f"home {n}") for n in range(homes)], limits)
        self.folder.enroll(self.devices, fleet.path / "devices")
        self.members, chance = {}, Random(seed).randbytes
        for device in self.devices:
            keys = Credentials(str(fleet.device_path(device)))
            self.members[device] = Member(Thermostat(), keys, chance)
            self.members[device].gate.verify = verify_once
        self.collector, self.unmasker = (
            self.folder.collector(),
            Unmasker(fleet.signer, fleet.secret),
        )
        self.unmasker.set_cohort(1, *fleet.cohorts()[1])
        self.now_s = _START_S

    @property
    def uptime_s(self) -> int:
        return self.now_s - _START_S + 60

    def signal(self, gap_s: int, *fields: Field, quorum: int = 20) -> Signal:
        self.now_s += gap_s
        return Signal(1, self.now_s, max(gap_s, 4), 3600, quorum, 30, 0, 1, fields, ())

    def round(self, signal: Signal, reaching: list[int]) -> list[bytes]:
        """What the collector sends, if only these devices' reports reach it."""
        message, times = self.unmasker.sign(signal), (signal.round, signal.round - _START_S + 60)
        if not self.collector.open(message, False, *times):
            return []
        for device in reaching:
            try:
                report = self.members[device].answer(message, False, *times)
            except Refused:
                continue
            self.collector.add(str(device), report, False)
        return [each for each in (self.collector.audit(), self.collector.release()) if each]

    def counted(self, signal: Signal, reaching: list[int]) -> int:
        """How many homes are in the sum. 0 if none is released."""
        answers = [self.unmasker.unmask(1, each) for each in self.round(signal, reaching)]
        return sum(each.turnout for each in answers if each and each.sums is not None)


@dataclass(frozen=True)
class Opening:
    """The most that probing got out of the collector."""

    epsilon: float
    bound_kw: float
    rounds_a_day: float
    block_homes: int
    fewest_homes: int
    refused: dict[str, int]


def probe(homes: int) -> Opening:
    with tempfile.TemporaryDirectory() as folder:
        # It writes the devices' own limit on ε, so that is no limit.
        split = SplitFleet(Path(folder), homes, Limits(100))
        everyone = split.devices

        def power(epsilon: float, bound_kw: float) -> Field:
            return Field(POWER, 1, int(bound_kw * UNITS), int(epsilon * MICRO))

        asks = product(100 * 0.98 ** np.arange(400), (1, 2, 4, 8, 12, 15, 16))
        epsilon, bound_kw = next(
            ask
            for ask in sorted(asks, key=lambda ask: -ask[0] / ask[1])
            if ask[0] < 2 or ask[0] == 100
            if split.round(split.signal(60, power(*ask)), [])
        )
        field = power(epsilon, bound_kw)
        # It asks every second. The first while uses up what had been saved.
        taken = [bool(split.round(split.signal(1, field), [])) for _ in range(1200)]

        def counted(reaching: list[int]) -> int:
            return split.counted(split.signal(60, field), reaching)

        whole = counted(everyone)
        block_homes = max(whole - counted(everyone[:at] + everyone[at + 1 :]) for at in range(3))
        # The sums' lists of members would show it which homes go together.
        by_block = [device for block in split.collector.blocks.whole_s for device in block.devices]
        sizes = range(max(block_homes, 1), homes, max(block_homes, 1))
        fewest = next(size for size in sizes if counted((by_block or everyone)[:size]))
        refused = dict(split.collector.refused)
    return Opening(
        float(epsilon), bound_kw, fmean(taken[400:]) * DAY_S, block_homes, fewest, refused
    )


class Watch:
    """A day of the stock, left alone and driven. The attacks are tuned on the truth."""

    def __init__(self, opening: Opening, day: Conditions, homes: int, seed: int = 0) -> None:
        self._opening, self._random = opening, np.random.default_rng([seed, 13])
        homes -= homes % opening.block_homes
        stock = replace(draw_stock(homes, seed), opted_out=np.zeros(homes))
        self.alone_kw, self._driven_kw = (
            np.minimum(
                _reported_kw(SimulatedBench(stock, "regulate", _STEP_S, seed), day, driven),
                opening.bound_kw,
            )
            for driven in (False, True)
        )
        blocks_kw = self.alone_kw.reshape(len(self.alone_kw), -1, opening.block_homes).sum(axis=2)
        self._block_kw = np.repeat(blocks_kw, opening.block_homes, axis=1)
        self._blocks_kw = blocks_kw
        # The best reading of Laplace noise is as good as a mean of Gaussian noise of its scale.
        rounds = opening.rounds_a_day * _STEP_S / DAY_S
        self._noise_kw = opening.bound_kw / opening.epsilon / sqrt(rounds)

    def on_or_off(self) -> float:
        """How often it is right, from even odds, with the best of several smoothings."""
        on, best = self.alone_kw > 0, 0.5
        cycling = (on.mean(axis=0) > 0.05) & (on.mean(axis=0) < 0.95)
        for seen_kw in self._views(self._block_kw):
            slow_kw = gaussian_filter1d(seen_kw[::30], 12, axis=0).repeat(30, axis=0)
            slow_kw = gaussian_filter1d(slow_kw, 30, axis=0)[: len(on)]
            for steps in 12, 24, 48:
                guess = gaussian_filter1d(seen_kw - slow_kw, steps, axis=0) > 0
                right = [(guess == on)[:, cycling][(on == s)[:, cycling]].mean() for s in (0, 1)]
                best = max(best, float(np.mean(right)))
        return best

    def opt_out(self, days: int = 1) -> float:
        """The same, where it sends the home signals of its own between the counted rounds."""
        obeying_kw = self._driven_kw - self.alone_kw
        pattern = self._driven_kw.mean(axis=1) - gaussian_filter1d(
            self._driven_kw.mean(axis=1), 120
        )
        scores = [
            [pattern @ each for each in self._views(self._block_kw + obeys * obeying_kw, days)]
            for obeys in (0, 1)
        ]
        best = 0.5
        for weight in np.linspace(0, 1, 6):
            out, within = (weight * first + (1 - weight) * second for first, second in scores)
            between = (out.mean() + within.mean()) / 2
            best = max(best, float(np.mean(out < between) + np.mean(within > between)) / 2)
        return best

    def mean_power(self, days: int) -> float:
        """How its estimates correlate with the truth, from sums of random halves of the blocks."""
        blocks_kw, size = self._blocks_kw.mean(axis=0), self._opening.block_homes
        spread_kw = 2 * self._noise_kw / sqrt(days * len(self.alone_kw))
        estimates_kw = np.repeat(self._random.normal(blocks_kw, spread_kw), size)
        return float(np.corrcoef(estimates_kw, self.alone_kw.mean(axis=0))[0, 1])

    def _views(self, block_kw: Floats, days: int = 1) -> list[Floats]:
        """For each home, its block's power as two ways of choosing the sums would show it.

        One has the block always, among the fewest others. The other has it in every second sum,
        which cancels the others and doubles the noise.
        """
        blocks = self._blocks_kw.shape[1]
        others = max(self._opening.fewest_homes // self._opening.block_homes - 1, 0)
        chosen = (np.arange(blocks)[:, None] - np.arange(blocks) - 1) % blocks < others
        others_kw = np.repeat(self._blocks_kw @ chosen, self._opening.block_homes, axis=1)
        others_kw -= others_kw.mean(axis=1, keepdims=True)
        noises_kw = self._random.normal(0, self._noise_kw / sqrt(days), (2, *block_kw.shape))
        return [block_kw + others_kw / sqrt(days) + noises_kw[0], block_kw + 2 * noises_kw[1]]


def _reported_kw(bench: SimulatedBench, day: Conditions, driven: bool) -> Floats:
    """By step and home."""
    bench.plant.zone, rows = day.zone, []
    time_s = np.arange(day.start_s - 4 * 3600, day.start_s + DAY_S, _STEP_S)
    for at_s, weather in zip(time_s.tolist(), day.weather.table(time_s), strict=True):
        values = 1.0 if at_s % _DRIVEN_S < _DRIVEN_S / 2 else -1.0, 30.0, 1.0
        signal = Signal(
            1, at_s, _STEP_S, 30, 1, weather[0], weather[1], PROGRAMS["regulate"], (), values
        )
        bench.run(at_s, weather[None], signal if driven else None)
        rows.append(bench.thermostats["rated_kw"] * (bench.thermostats["running"] != 0))
    return np.array(rows[-DAY_S // _STEP_S :])
