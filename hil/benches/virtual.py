"""The virtual bench: the shipped firmware, a real broker, real TLS and real masks.

The bench's clock stands still while a round crosses the network, so it runs as fast as the
machine allows and a slow machine changes nothing.
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import lru_cache, partial
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aggregator.errors import RunError
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.series import Floats
from aggregator.service.broker import EmbeddedBroker
from aggregator.service.children import free_port
from aggregator.service.clock import Clock
from aggregator.service.collecting import CollectorService
from aggregator.service.exchange import Exchange
from aggregator.service.rounds import CohortSum
from device.credentials import Credentials
from hil.benches.base import COHORT, settings_of_each
from hil.benches.host_stream import HostStream, tls_context
from hil.benches.lab_home import AWAIT, STEP, LabHome
from hil.benches.micropython import MicroPythonHome, micropython_command
from hil.experiment import DAY_S, Experiment
from hil.plant.houses import Plant
from shared.signature import verify
from shared.wire import Signal

MOST_HOMES = 900
"""Each home holds a socket, and paho's `select` takes no descriptor above 1023."""
_PATIENCE_S = 20


class Broker(Protocol):
    def close(self) -> None: ...


class SteppedClock(Clock):
    def __init__(self, time_s: int) -> None:
        self.time_s = time_s

    def now_s(self) -> float:
        return self.time_s

    steady_s = now_s

    def real_s(self, seconds: float) -> float:
        return _PATIENCE_S


class VirtualBench:
    """A context manager, which stops all that it started."""

    def __init__(
        self,
        experiment: Experiment,
        micropython_homes: int,
        start_broker: Callable[[FleetFolder], Broker] = EmbeddedBroker,
    ) -> None:
        self.plant = Plant(experiment.homes, experiment.step_s, experiment.seed)
        self.processes: list[MicroPythonHome] = []
        self.homes: list[LabHome] = []
        self._clock = SteppedClock(experiment.start_s - DAY_S - 60)
        with ExitStack() as self._stack:
            self._start_services(experiment, start_broker)
            self._start_homes(experiment, micropython_homes)
            self._stack = self._stack.pop_all()

    def __enter__(self) -> "VirtualBench":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        power_kw, answers = np.empty(len(weather)), []
        for step, (outdoor_c, solar_w_m2) in enumerate(weather.tolist()):
            self._clock.time_s = time_s + step * self.plant.step_s
            running = self._step()
            if signal and step == 0:
                self.exchange.broadcast([signal])
                running = self._await(signal.round)
                answers = self.exchange.gather(2 * _PATIENCE_S)
            power_kw[step] = self.plant.step(running, outdoor_c, solar_w_m2)
        return power_kw, answers

    def _start_services(
        self, experiment: Experiment, start_broker: Callable[[FleetFolder], Broker]
    ) -> None:
        keep = self._stack.enter_context
        folder = Path(keep(tempfile.TemporaryDirectory(prefix="thermoflock-")))
        address = "127.0.0.1", free_port()
        self.fleet = FleetFolder.create(folder, *address, min_cohort=experiment.privacy.min_cohort)
        applicants = [Applicant(f"home {n}", COHORT) for n in range(len(experiment.homes))]
        self._devices = enroll(self.fleet, applicants, Limits(experiment.privacy.epsilon))
        self.broker = keep(closing(start_broker(self.fleet)))
        collector = CollectorFolder(self.fleet.collector_path(COHORT))
        self.collector = keep(closing(CollectorService(collector, [address], self._clock)))
        self.exchange = keep(closing(Exchange(self.fleet, [address])))
        self.collector.connection.wait()
        self.exchange.connection.wait()

    def _start_homes(self, experiment: Experiment, micropython_homes: int) -> None:
        command = micropython_command()
        all_settings = settings_of_each(experiment.homes, experiment.seed)
        # The homes in this process get the same bytes, so one of them does the arithmetic.
        verify_once = lru_cache(maxsize=1)(verify)
        for home, (device, settings) in enumerate(zip(self._devices, all_settings, strict=True)):
            folder = self.fleet.device_path(device)
            if command and home < micropython_homes:
                process = MicroPythonHome(command, settings, folder)
                self.processes.append(self._stack.enter_context(closing(process)))
                continue
            keys = Credentials(str(folder))
            connect = partial(HostStream, tls_context(keys), keys.host, keys.port)
            self.homes.append(LabHome(settings, keys, connect))
            self.homes[-1].firmware.member.gate.verify = verify_once
            self._stack.callback(self.homes[-1].disconnect)
        self._await(0)

    def _step(self) -> NDArray[np.int64]:
        readings_c = self.plant.read_sensors().tolist()
        time_s, step_s = self._clock.time_s, self.plant.step_s
        for process, reading_c in zip(self.processes, readings_c, strict=False):
            process.order(STEP, time_s, step_s, reading_c)
        for home, reading_c in zip(self.homes, readings_c[len(self.processes) :], strict=True):
            home.step(time_s, step_s, reading_c)
        return self._relays([process.answer() for process in self.processes])

    def _await(self, number: int) -> NDArray[np.int64]:
        """Let every home answer round `number`, or for 0 come online."""
        for process in self.processes:
            process.order(AWAIT, number, _PATIENCE_S)
        deadline, waiting = time.monotonic() + _PATIENCE_S, self.homes
        while (waiting := [home for home in waiting if not home.poll(number)]) and (
            time.monotonic() < deadline
        ):
            time.sleep(0.0002)
        answers = [process.answer() for process in self.processes]
        if silent := len(waiting) + sum(not done for _, done in answers):
            raise RunError(
                f"{silent} thermostats heard nothing from the broker in {_PATIENCE_S} s."
            )
        return self._relays(answers)

    def _relays(self, answers: list[tuple[int, bool]]) -> NDArray[np.int64]:
        return np.array([running for running, _ in answers] + [home.running for home in self.homes])
