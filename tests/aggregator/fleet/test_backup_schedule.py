from datetime import date

import pytest

from aggregator.errors import RunError
from aggregator.fleet.backup_schedule import ensure_backup, scheduled_backups
from aggregator.fleet.enrolment import enrolled
from aggregator.fleet.folder import FleetFolder
from tests.cohorts import make_fleet


def test_the_latest_are_kept_and_nothing_else_in_the_folder_is_touched(tmp_path, thermoflock):
    (fleet, _), folder = make_fleet(tmp_path / "fleet", 2), tmp_path / "backups"
    with pytest.raises(RunError, match="is missing"):
        ensure_backup(fleet, folder, date(2026, 7, 1), 2)
    others = [folder / "2026-06-01", folder / "thermoflock-anothers-2026-06-01"]
    crashed = folder / f"thermoflock-{fleet.identity.fleet[:8]}-2026-07-01.partial"
    for path in *others, crashed:
        path.mkdir(parents=True)
    for day in 1, 2, 2, 3:
        ensure_backup(fleet, folder, date(2026, 7, day), 2)
    kept = scheduled_backups(fleet, folder)
    assert ([path.name[-2:] for path in kept], set(folder.iterdir())) == (
        ["02", "03"],
        {*kept, *others},
    )

    (fleet.path / "tls/broker.pem").unlink()
    with pytest.raises(ValueError, match="missing or empty"):
        ensure_backup(fleet, folder, date(2026, 7, 4), 1)
    assert scheduled_backups(fleet, folder) == kept, "a failed one costs no older one"
    thermoflock("restore", kept[-1], "--dir", fleet.path)
    assert len(enrolled(FleetFolder(fleet.path))) == 2
