"""What operators, installers and thermostats do, as programs written against the first release.

Each runs under either version. So they use the released names, and must go on using them.
"""

import json
import sys
from contextlib import closing
from datetime import date
from pathlib import Path
from types import SimpleNamespace

HOMES, SPEED = 24, 10


def command(*arguments):
    from aggregator.cli.main import thermoflock

    thermoflock.main(list(map(str, arguments)), standalone_mode=False)


def found_fleet(folder, port):
    from hil.cli.demo_serve import write_inputs
    from hil.synthetic_day import repeated, synthetic_day

    command("init", "--dir", folder, "--port", port, "--timezone", "America/Chicago")
    command("enroll", *(f"hôme {n}" for n in range(HOMES)), "--dir", folder, "--max-epsilon", 100)
    write_inputs(repeated(synthetic_day(), 3), Path(folder))
    command("access", "--new-token", "tests", "--dir", folder)


def _service_parts(folder):
    from aggregator.fleet.folder import FleetFolder
    from aggregator.service.config import load_config
    from aggregator.service.feeds import Feeds
    from aggregator.service.orders import Orders
    from hil.benches.live import FastClock
    from hil.synthetic_day import synthetic_day

    fleet, config = FleetFolder(Path(folder)), load_config(Path(folder, "thermoflock.toml"))
    clock = FastClock(synthetic_day().start_s, 0, 0)
    return fleet, clock, Feeds(fleet.store, config, clock), Orders(fleet.store, config, clock)


def operate(folder, backup):
    """A backup, and around it a change of every kind that the store and the log keep."""
    from aggregator.service.journal import Journal, Measures

    from aggregator.planning.auction import Clearing
    from aggregator.service.alerts import Alerts
    from aggregator.service.config import Terms

    with Path(folder, "thermoflock.toml").open("a") as config:
        config.write('[[schedule]]\nstart = "14:00"\nprogram = "price"\ncapacity_kw = 20\n')
    fleet, clock, feeds, orders = _service_parts(folder)
    feeds.ingest("prices", Path(folder, "inbox/prices/made-up.csv"), "tests")
    orders.add(Terms(program="market", cap_kw=70, other_kw=5, bid="step"), None, None, "tests")
    command("backup", "--dir", folder, "--out", backup)

    feeds.ingest("forecast", Path(folder, "inbox/forecast/made-up.csv"), "tests")
    orders.add(Terms(program="regulate", capacity_kw=9), 2_000_000_000, None, "tests")
    orders.set_released(True, "tests")
    command("revoke", "hôme 0", "--dir", folder)
    command("enroll", "later", "--dir", folder, "--cohort", 2)
    journal = Journal(fleet.store, feeds.config.zone, Alerts(clock))
    for number in range(int(clock.now_s()), int(clock.now_s()) + 900, 100):
        journal.begin_round(number, "market", True, 500_000)
        journal.end_round(number, "market", HOMES, HOMES - 1, Measures(60.0, 61.0, 50.0))
        journal.clearing(number, Clearing(44.0, 60.0, 0.5, "congested"), 3.0)
    journal.flush()
    fleet.store.update_log()


def describe_fleet(folder, token):
    from aggregator.fleet.collector_folder import CollectorFolder
    from aggregator.fleet.enrolment import enrolled
    from aggregator.service.statement import day_history, statement
    from aggregator.web.access import Access

    fleet, _, feeds, orders = _service_parts(folder)
    feeds.load()
    day, zone, access = date(2025, 7, 15), feeds.config.zone, Access(fleet)
    with fleet.store.reading() as database:
        query = "SELECT time_s, who, action FROM actions WHERE who != 'restore' ORDER BY id"
        actions = database.execute(query).fetchall()
    figures = statement(fleet.store, day, zone)
    keys = sorted(Path(folder).glob("devices/*/*.json"))
    described = {
        "devices": enrolled(fleet),
        "rosters": [sorted(CollectorFolder(fleet.collector_path(n)).roster()) for n in (1, 2)],
        "keys": {f"{each.parent.name}/{each.name}": json.loads(each.read_text()) for each in keys},
        "secret": fleet.secret.hex(),
        "token": access.token_owner(token),
        "password": access.is_password(access.password_path.read_text()),
        "orders": [(*order[:3], order.terms.given()) for order in orders.pending()],
        "released": orders.released,
        "schedule": [(each.start, each.given()) for each in feeds.config.schedule],
        "inputs": [feeds.prices.values.tolist(), feeds.outdoor.values.tolist()],
        "statement": [figures[key] for key in ("energy_kwh", "cost", "rounds", "epsilon")],
        "clearings": day_history(fleet.store, day, zone).clearing_price[:3].tolist(),
        "actions": actions,
    }
    print(json.dumps(described))


def flash(folder, keys, port):
    """Unpack an image's files, with the fakes that stand for the chip."""
    from aggregator.fleet.image_files import own_files
    from aggregator.fleet.image_install import CHIPS, Installation

    from hil.fakes.stepped_board import code_with_fakes, unpack

    installation = Installation(
        wifi="home", pin="4711", ntp=("127.0.0.1", 9), page_port=int(port), rated_kw=4.5
    )
    unpack(own_files(installation, CHIPS[0], Path(keys)) | code_with_fakes(), Path(folder))


def serve(folder, start_s, real_start_s):
    from aggregator.fleet.folder import FleetFolder
    from aggregator.service.loop import Service
    from aggregator.web.server import dashboard
    from hil.benches.live import FastClock, SignalFeed

    fleet, clock = FleetFolder(Path(folder)), FastClock(float(start_s), SPEED, float(real_start_s))
    with (
        Service(fleet, clock) as service,
        dashboard(service) as address,
        closing(SignalFeed(fleet, clock)),
    ):
        print(address, flush=True)
        service.run()


def thermostats(folder, start_s, real_start_s):
    """The firmware in simulated houses. Each line on stdin gets a line about the thermostats."""
    from aggregator.planning.populations import draw_homes

    from hil.benches.live import FastClock, LiveFleet
    from hil.synthetic_day import synthetic_day

    # Only the devices' own files are read, as in the field.
    fleet = SimpleNamespace(device_path=lambda device: Path(folder, "devices", str(device)))
    devices = [int(each.name) for each in Path(folder, "devices").iterdir()]
    live = LiveFleet(fleet, devices, draw_homes("two-node", HOMES), synthetic_day().weather)
    live.warm_up(int(start_s), 7200)
    live.start(FastClock(float(start_s), SPEED, float(real_start_s)), SPEED)
    for _ in sys.stdin:
        homes = [(home.firmware, home.firmware.thermostat) for home in live.homes]
        states = [
            {
                "program": firmware.member.signal and firmware.member.signal.program,
                "cohort": firmware.member.signal and firmware.member.signal.cohort,
                "steered": t.signal_left_s > 0 and t.grip > 0,
                "offset": t.offset,
                "power_kw": t.rated_kw * abs(t.running),
                "refused": list(firmware.refused),
            }
            for firmware, t in homes
        ]
        print(json.dumps(states), flush=True)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
