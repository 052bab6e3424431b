"""Real brokers and clients on loopback."""

import signal
import socket
import subprocess
import time

import psutil

from aggregator.mqtt.processes import start_child, stop_child


def eventually(condition, seconds=30):
    """The first true value of `condition`. The deadline only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never became true"
        time.sleep(0.02)
    return value


def listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


class Mosquitto:
    def __init__(self, program, fleet):
        settings = fleet.path / "broker" / "mosquitto.conf"
        self.process = start_child([program, "-c", str(settings)], stderr=subprocess.DEVNULL)
        eventually(lambda: listening(fleet.identity.port))

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def close(self):
        stop_child(self.process)


def embedded_broker(service):
    """Its other children parse files."""
    (broker,) = (each for each in psutil.Process(service.pid).children() if "nats" in each.name())
    return broker
