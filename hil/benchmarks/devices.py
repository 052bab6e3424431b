"""How soon the devices page answers for a large fleet, from a real service."""

import re
import tempfile
import time
from pathlib import Path

from aggregator.errors import RunError
from aggregator.fleet.device_list import save_sightings
from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.mqtt.processes import free_port
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from aggregator.tally.attendance import Sighting
from aggregator.web.app import make_app

_COHORT = 10_000


def measure(quick: bool) -> dict[str, float]:
    """The slowest of five requests for each page."""
    count = 200 if quick else 100_000
    pages = {
        "first_page": "/devices",
        "last_page": f"/devices?offset={count - 50}",
        "search": "/devices?search=straße+7&state=reporting",
        "search_that_finds_none": "/devices?search=nowhere",
        "export": "/export/devices.csv",
    }
    with tempfile.TemporaryDirectory(prefix="thermoflock-") as scratch:
        fleet = FleetFolder.create(Path(scratch, "fleet"), port=free_port())
        password = set_up_service(fleet, "UTC").read_text()
        applicants = [Applicant(f"home {n}", 1 + n // _COHORT) for n in range(count)]
        details = {
            each.name: {"address": f"Hauptstraße {n % 977}", "account": f"A-{n:08}", "feeder": "F7"}
            for n, each in enumerate(applicants)
        }
        devices = enroll(fleet, applicants, Limits(), details)
        save_sightings(
            fleet.store, (Sighting(each, int(time.time()), "0.2.0") for each in devices[::2])
        )
        with Service(fleet, Clock()) as service:
            client = make_app(service).test_client()
            csrf = re.findall(r'name="csrf" value="(.+?)"', client.get("/login").text)[0]
            client.post("/login", data={"csrf": csrf, "password": password})

            def seconds(path: str) -> float:
                started = time.perf_counter()
                if client.get(path).status_code != 200:
                    raise RunError(f"{path} did not answer.")
                return time.perf_counter() - started

            slowest = {
                f"{name}_seconds": max(seconds(path) for _ in range(5))
                for name, path in pages.items()
            }
    return {"devices": count} | slowest
