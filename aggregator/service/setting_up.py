"""Give a new fleet's folder all that `serve` needs."""

import getpass
import json
from pathlib import Path

from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.fleet.permissions import write_broker_settings
from aggregator.mqtt.processes import find_program
from aggregator.service import config
from aggregator.service.feeds.inbox import make_inbox

_UNIT = """\
[Unit]
Description=thermoflock aggregator
Wants=network-online.target time-sync.target
After=network-online.target time-sync.target

[Service]
User={user}
ExecStart={program} serve --dir {folder}
Restart=always
RestartSec=2
# The embedded broker holds a socket for each thermostat.
LimitNOFILE=200000
UMask=0077
NoNewPrivileges=true
PrivateTmp=true
ProtectSystem=strict
ReadWritePaths={folder} {changes}
TemporaryFileSystem=/dev/shm:mode=1777
# For the compiled planner and the fonts of the charts.
CacheDirectory=thermoflock
Environment=XDG_CACHE_HOME=%C/thermoflock XDG_CONFIG_HOME=%C/thermoflock

[Install]
WantedBy=multi-user.target
"""


def set_up_service(fleet: FleetFolder, timezone: str) -> Path:
    """Returns the file of the dashboard's password."""
    (fleet.path / config.FILE).write_text(config.first_config(timezone), encoding="utf-8")
    write_unit(fleet)
    fleet.start_log()
    make_inbox(fleet.path)
    write_broker_settings(fleet)
    access = Access(fleet)
    access.new_password()
    return access.password_path


def write_unit(fleet: FleetFolder) -> bool:
    """False if there is one for this folder already, which may have been edited."""
    path, folder = fleet.path / "thermoflock.service", _quoted(str(fleet.path.resolve()))
    if path.exists() and folder in path.read_text("utf-8", "replace"):
        return False
    unit = _UNIT.format(
        user=getpass.getuser(),
        program=_quoted(str(find_program("thermoflock"))),
        folder=folder,
        # With the dash, the service starts even if that disk is away.
        changes=_quoted(f"-{fleet.log.path.parent}"),
    )
    path.write_text(unit, encoding="utf-8")
    return True


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("%", "%%")
