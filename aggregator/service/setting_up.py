"""Give a new fleet's folder all that `serve` needs."""

import getpass
import json
from pathlib import Path

from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import write_broker_settings
from aggregator.service import config
from aggregator.service.children import find_program
from aggregator.service.inbox import make_inbox
from aggregator.web.access import Access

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
ReadWritePaths={folder}

[Install]
WantedBy=multi-user.target
"""


def set_up_service(fleet: FleetFolder, timezone: str) -> Path:
    """Returns the file of the dashboard's password."""
    (fleet.path / config.FILE).write_text(config.first_config(timezone), encoding="utf-8")
    program, folder = (
        _quoted(str(each)) for each in (find_program("thermoflock"), fleet.path.resolve())
    )
    unit = _UNIT.format(user=getpass.getuser(), program=program, folder=folder)
    (fleet.path / "thermoflock.service").write_text(unit, encoding="utf-8")
    fleet.start_log()
    make_inbox(fleet.path)
    write_broker_settings(fleet)
    access = Access(fleet)
    access.new_password()
    return access.password_path


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("%", "%%")
