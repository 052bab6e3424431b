"""`thermoflock demo --serve`: the real service and its dashboard, on simulated homes."""

import os
import socket
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from datetime import UTC
from pathlib import Path

import click
import numpy as np

from aggregator.errors import InputError
from aggregator.fleet.enrolment import Applicant, Limits, enroll
from aggregator.fleet.folder import FleetFolder
from aggregator.inputs.tables.writing import write_series
from aggregator.inputs.tables.zones import find_zone
from aggregator.models.series import Conditions
from aggregator.mqtt.processes import free_port
from aggregator.service import config
from aggregator.service.json_logging import log_as_json
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from aggregator.web.server import dashboard
from hil.benches.live import FastClock, LiveFleet, SignalFeed
from hil.experiment import DAY_S
from hil.plant.heat_pumps import in_mode
from hil.plant.stock import draw_stock
from hil.synthetic_day import repeated

_HOMES, _SPEED, _DAYS = 100, 20, 30
_CONFIG = """\
version = 1
timezone = "{zone}"
[fleet]
round_s = 20
largest_unit_kw = {unit_kw}
[track]
objective = "total"
[market]
tariff = 0.12
[dashboard]
port = {port}
"""


def serve_demo(day: Conditions, seed: int, mode: str = "cool", port: int = 0) -> None:
    """From noon on, with the day repeating, until stopped. Port 0 is any free one."""
    try:
        # Now, and not after the homes' warm-up.
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise InputError(f"--port {port}: {os.strerror(error.errno or 0)}. Give another.") from None
    log_as_json(verbose=False)
    noon_s = day.start_s + DAY_S // 2
    # A zone that only a file's offsets describe has no name to put in a configuration.
    zone = str(day.zone) if find_zone(str(day.zone)) else day.local(noon_s).strftime("UTC%z")
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="thermoflock-"))
        folder = Path(scratch, "fleet")
        fleet = FleetFolder.create(folder, port=free_port())
        password_path = set_up_service(fleet, zone)
        (folder / config.FILE).write_text(
            _CONFIG.format(zone=zone, unit_kw=16 if mode == "cool" else 32, port=port),
            encoding="utf-8",
        )
        devices = enroll(fleet, [Applicant(f"home {n + 1}") for n in range(_HOMES)], Limits())
        with fleet.store.writing() as database:
            # Setting up was dated by the real clock, and the demo runs on its own.
            database.execute("DELETE FROM actions")
        month = repeated(day, _DAYS)
        write_inputs(month, folder)
        homes = LiveFleet(
            fleet, devices, in_mode(draw_stock(_HOMES, seed), mode, seed), month.weather
        )
        homes.plant.zone = day.zone
        stack.enter_context(closing(homes)).warm_up(noon_s, DAY_S // 2)

        clock = FastClock(noon_s, _SPEED, time.time())
        service = stack.enter_context(Service(fleet, clock))
        stack.enter_context(closing(SignalFeed(fleet, clock)))
        address = stack.enter_context(dashboard(service))
        homes.start(clock)
        click.echo(
            f"{_HOMES} simulated homes run at {_SPEED} times real speed. Ctrl-C stops them.\n"
            f"Dashboard  {address}\nPassword   {password_path.read_text().strip()}"
        )
        service.run()


def write_inputs(conditions: Conditions, fleet_path: Path) -> None:
    """Put prices and weather in a fleet's inbox, as files that have long been there."""
    time_s = np.arange(conditions.start_s - DAY_S, conditions.end_s, 900, dtype=np.float64)
    outdoor_c, solar_w_m2 = conditions.weather.table(time_s).T
    files = {
        "prices": {f"price ({conditions.currency} per MWh)": conditions.price_per_mwh.at(time_s)},
        "forecast": {"temperature_c": outdoor_c, "solar_w_m2": solar_w_m2},
    }
    for kind, columns in files.items():
        path = fleet_path / "inbox" / kind / "made-up.csv"
        with path.open("w", encoding="utf-8") as file:
            write_series(file, time_s, UTC, columns)
        os.utime(path, (0, 0))
