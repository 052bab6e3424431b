"""A backup catches up with all that was done after it, or says what is lost."""

import os
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.errors import InputError, RunError
from aggregator.fleet.backups import back_up, restore, serving
from aggregator.fleet.enrolment import Applicant, Limits, enroll, enrolled, revoke
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.models.clock import Clock
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.config import FILE, load_config
from aggregator.service.feeds import Feeds
from aggregator.service.housekeeping import Housekeeping
from aggregator.service.orders import Orders
from aggregator.service.recorder import Recorder
from aggregator.service.setting_up import set_up_service
from aggregator.storage import store as stores
from aggregator.storage.change_log import ChangeLog
from aggregator.storage.key_values import LOSS
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import read_value

NOON_S = 1_752_580_800


def new_fleet(path):
    fleet = FleetFolder.create(path)
    set_up_service(fleet, "UTC")
    enroll(fleet, [Applicant("first"), Applicant("second")], Limits())
    return fleet


@pytest.fixture
def fleet(tmp_path):
    """With a backup beside it."""
    fleet = new_fleet(tmp_path / "fleet")
    back_up(fleet, tmp_path / "backup")
    return fleet


def restored(fleet, name="backup"):
    """By hand, with a copy that does not keep the files' times."""
    shutil.rmtree(fleet.path)
    shutil.copytree(fleet.path.with_name(name), fleet.path, copy_function=shutil.copy)
    return FleetFolder(fleet.path)


def names(fleet):
    return [name for _, name, _ in enrolled(fleet)]


def parts(fleet):
    config, clock = load_config(fleet.path / FILE), Clock()
    alerts, feeds = Alerts(clock), Feeds(fleet.store, config, clock)
    orders = Orders(fleet.store, config, clock)
    return (
        Housekeeping(fleet, clock, alerts, feeds, orders, lambda: (None, 0)),
        alerts,
        feeds,
        orders,
    )


def prices(path, price):
    path.write_text(f"time,price\n2025-07-15T12:00Z,{price}\n2025-07-15T13:00Z,{price}\n")
    os.utime(path, (0, price))
    return path


def everything(fleet):
    """The rows and files that an operator was told are stored."""
    with fleet.store.reading() as database:
        tables = "cohorts", "devices", "ledger", "rounds", "series", "orders"
        found = {each: database.execute(f"SELECT * FROM {each}").fetchall() for each in tables}
        found["actions"] = database.execute(
            "SELECT time_s, who, action FROM actions WHERE who != 'restore'"
        ).fetchall()
    found["released"] = read_value(fleet.store, "released")
    for pattern in "*.json", "*.pem", "*.txt", "*.toml":
        found |= {path: path.read_bytes() for path in fleet.path.rglob(pattern)}
    return found


def act(fleet, action, count):
    chores, alerts, feeds, orders = parts(fleet)
    access, journal = Access(fleet), Recorder(fleet.store, feeds.config.zone, alerts)
    match action:
        case "enrol":
            enroll(fleet, [Applicant(f"Straße {count}", 1 + count % 3)], Limits())
        case "revoke":
            revoke(fleet, names(fleet)[-1:])
        case "order":
            orders.add(Terms(program="market", cap_kw=count), None, None, "test")
        case "cancel":
            orders.cancel(max((each.id for each in orders.pending()), default=0), "test")
        case "release":
            orders.set_released(not orders.released, "test")
        case "upload":
            feeds.ingest("prices", prices(fleet.path.with_name("p.csv"), count), "test")
        case "token":
            access.new_token(f"token-{count}")
        case "password":
            access.new_password()
        case "round":
            journal.begin_round(NOON_S + count, "track", True, 1)
            fleet.store.update_log()
        case "configure":
            text = f'version = 1\r\ntimezone = "UTC"\r\n# {count} °C'
            (fleet.path / FILE).write_bytes(text.encode("utf-16"))
            chores.do()


CHANGES = [
    *("enrol", "enrol", "revoke", "order", "order", "cancel", "release"),
    *("upload", "token", "password", "round", "configure"),
]


def test_every_kind_of_change_outlasts_the_folder(fleet):
    before = everything(fleet)
    for count, action in enumerate(CHANGES):
        act(fleet, action, count)
        assert before != (before := everything(fleet)), action
    assert everything(restored(fleet)) == before


@settings(max_examples=12)
@given(st.lists(st.sampled_from([*CHANGES, *["backup", "restore"] * 3]), min_size=6, max_size=14))
@pytest.mark.long
def test_no_order_of_changes_backups_and_restores_loses_anything(tmp_path_factory, actions):
    fleet, backups = new_fleet(tmp_path_factory.mktemp("any") / "fleet"), []
    for count, action in enumerate(["backup", *actions, "restore"]):
        if action == "backup":
            backups.append(f"backup-{count}")
            back_up(fleet, fleet.path.with_name(backups[-1]))
        elif action == "restore":
            before = everything(fleet)
            fleet = restored(fleet, backups[count % len(backups)])
            assert everything(fleet) == before
        else:
            act(fleet, action, count)


def test_the_command_mends_a_ruined_store_and_keeps_what_was_there(fleet, thermoflock, tmp_path):
    (gone,) = revoke(fleet, ["first"])
    fleet.store.path.write_bytes(b"ruined" * 1000)
    ruined = thermoflock("enroll", "--list", cwd=tmp_path, status=1)
    assert "Restore the fleet from a backup" in ruined.stderr
    assert "Changes replayed: 2." in thermoflock("restore", "backup", cwd=tmp_path).stdout
    assert names(FleetFolder(fleet.path)) == ["second"]
    assert str(gone) not in (fleet.path / "broker/mosquitto.acl").read_text()
    assert names(FleetFolder(tmp_path / "backup")) == ["first", "second"]
    (aside,) = tmp_path.glob("fleet.replaced-*")
    assert (aside / "thermoflock.db").read_bytes().startswith(b"ruined")

    elsewhere = "restore", "backup", "--dir", "elsewhere"
    assert "elsewhere.changes is missing" in thermoflock(*elsewhere, cwd=tmp_path, status=2).stderr
    done = thermoflock(*elsewhere, "--without-changes", cwd=tmp_path)
    assert "without the changes" in done.stderr
    assert names(FleetFolder(tmp_path / "elsewhere")) == ["first", "second"]
    assert str(tmp_path / "elsewhere") in (tmp_path / "elsewhere/thermoflock.service").read_text()


def test_a_restore_replaces_neither_a_served_folder_nor_a_strangers(fleet, tmp_path):
    with serving(fleet.path):
        restored(fleet)
        with pytest.raises(InputError, match="another aggregator"):
            restore(tmp_path / "backup", fleet.path)
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.txt").touch()
    collector = shutil.copytree(fleet.collector_path(1), tmp_path / "collector")
    for folder in new_fleet(tmp_path / "other").path, tmp_path / "papers", collector:
        with pytest.raises(InputError, match="does not hold the fleet"):
            restore(tmp_path / "backup", folder)
    with pytest.raises(InputError, match="must be apart"):
        restore(tmp_path / "backup", tmp_path / "backup")


def test_an_old_file_in_a_restored_inbox_does_not_undo_a_later_upload(fleet, tmp_path):
    dropped = prices(fleet.path / "inbox/prices/today.csv", 10)
    chores, _, feeds, _ = parts(fleet)
    back_up(fleet, tmp_path / "later")
    chores.do()
    prices(dropped, 20)
    chores.do()
    feeds.ingest("prices", prices(tmp_path / "upload.csv", 30), "test")

    def price_after_chores():
        parts(fleet)[0].do()
        with fleet.store.reading() as database:
            return read_intervals(database, "prices", NOON_S, NOON_S + 1).value_at(NOON_S)

    fleet = restored(fleet, "later")
    os.utime(dropped, (0, 99))
    assert price_after_chores() == 30
    prices(dropped, 20)
    assert price_after_chores() == 20


def test_an_edit_to_a_restored_configuration_is_kept_beside_the_logged_one(fleet, tmp_path):
    act(fleet, "configure", 7)
    (tmp_path / "backup" / FILE).write_text("edited")
    assert (restored(fleet).path / f"{FILE}.before-restore").read_text() == "edited"


@pytest.mark.parametrize("harm", ["pruned", "tampered"])
def test_a_break_in_the_log_is_told_until_the_next_backup(fleet, tmp_path, caplog, harm):
    revoke(fleet, ["first"])
    number = fleet.log.furthest().number
    revoke(fleet, ["second"])
    with closing(sqlite3.connect(fleet.log.path)) as log, log:
        statement = "DELETE FROM changes" if harm == "pruned" else "UPDATE changes SET sealed = 'x'"
        log.execute(f"{statement} WHERE number = ?", (number,))
    fleet = restored(fleet)
    FleetFolder(fleet.path)
    assert names(fleet) == ["first", "second"]
    assert caplog.text.count("without the changes made after") == 1
    chores, alerts, *_ = parts(fleet)
    chores.do()
    assert "Repeat the revocations" in alerts.active()["restore"].text

    back_up(fleet, tmp_path / "later")
    revoke(fleet, ["second"])
    fleet = restored(fleet, "later")
    assert (names(fleet), read_value(fleet.store, LOSS)) == (["first"], None)


@contextmanager
def log_away(fleet, how):
    folder = fleet.log.path.parent
    disk = folder.rename(folder.with_name("disk"))
    if how == "a link to nothing":
        folder.symlink_to("unmounted")
    else:
        folder.mkdir()
        if how != "an empty mount point":
            fleet.log.path.write_bytes(b"garbled" * 1000 if how == "garbled" else b"")
    yield
    folder.unlink() if folder.is_symlink() else shutil.rmtree(folder)
    disk.rename(folder)


ABSENCES = pytest.mark.parametrize(
    "how", ["a link to nothing", "an empty mount point", "truncated", "garbled"]
)


@ABSENCES
def test_changes_wait_with_an_alert_while_the_log_is_away(fleet, how):
    with log_away(fleet, how):
        chores, alerts, *_ = parts(fleet := FleetFolder(fleet.path))
        fleet.start_log()
        revoke(fleet, ["first"])
        chores.do()
        assert "not being logged" in alerts.active()["changes"].text
    chores.do()
    assert not alerts.active()
    assert names(restored(fleet)) == ["second"]


@ABSENCES
def test_a_backup_is_not_used_while_the_log_is_away(fleet, tmp_path, how):
    revoke(fleet, ["first"])
    with log_away(fleet, how):
        revoke(fleet, ["second"])
        with pytest.raises(InputError, match=r"cannot catch up.*--without-changes"):
            restore(tmp_path / "backup", fleet.path)
        assert not list(tmp_path.glob("fleet.[pr]*"))
    # The second revocation is still only in the folder that this replaces.
    restore(tmp_path / "backup", fleet.path)
    assert not names(FleetFolder(fleet.path))
    with log_away(fleet, how), pytest.raises(InputError, match="cannot catch up"):
        restored(fleet)
    assert not names(FleetFolder(fleet.path))


@pytest.mark.parametrize("changes_meanwhile", [1, 9])
def test_a_plain_copy_that_went_on_without_the_log_is_told_what_it_left(
    fleet, tmp_path, changes_meanwhile
):
    shutil.copytree(fleet.path, tmp_path / "copy")
    for name in "first", "second":
        revoke(fleet, [name])
    with log_away(fleet, "a link to nothing"):
        fleet = restored(fleet, "copy")
        for count in range(changes_meanwhile):
            act(fleet, "order", count)
    assert "without the changes" in read_value(FleetFolder(fleet.path).store, LOSS)


def test_a_log_that_is_behind_the_present_folder_is_not_restored_from(fleet, tmp_path):
    earlier = fleet.log.path.read_bytes()
    revoke(fleet, ["first"])
    fleet.log.path.write_bytes(earlier)
    with pytest.raises(InputError, match="lacks this fleet's last changes"):
        restore(tmp_path / "backup", fleet.path)


def test_giving_up_the_changes_undoes_a_mistake_and_logging_goes_on(fleet, tmp_path):
    revoke(fleet, ["first", "second"])
    restore(tmp_path / "backup", fleet.path, changes=False)
    fleet = FleetFolder(fleet.path)
    assert (names(fleet), fleet.log_warning()) == (["first", "second"], None)
    back_up(fleet, tmp_path / "later")
    revoke(fleet, ["first"])
    assert names(restored(fleet, "later")) == ["second"]


def test_a_drill_may_have_a_copy_of_the_log_but_not_the_log(fleet, tmp_path):
    revoke(fleet, ["first"])
    (tmp_path / "drill.changes").symlink_to(fleet.log.path.parent)
    with pytest.raises(InputError, match="is the log of"):
        restore(tmp_path / "backup", tmp_path / "drill")
    (tmp_path / "drill.changes").unlink()
    shutil.copytree(fleet.log.path.parent, tmp_path / "drill.changes")
    restore(tmp_path / "backup", tmp_path / "drill")
    revoke(FleetFolder(tmp_path / "drill"), ["second"])
    assert [names(FleetFolder(tmp_path / each)) for each in ("fleet", "drill")] == [["second"], []]


@pytest.mark.parametrize("file", ["thermoflock.db", "tls/broker-key.pem"])
def test_a_damaged_backup_replaces_nothing(fleet, tmp_path, file):
    (tmp_path / "backup" / file).write_bytes(b"")
    before = everything(fleet)
    with pytest.raises(InputError, match=f"backup/{file}.*empty"):
        restore(tmp_path / "backup", fleet.path)
    assert everything(fleet) == before


def test_a_backup_taken_in_mid_edit_gets_the_good_configuration(fleet, tmp_path):
    good, (chores, *_) = (fleet.path / FILE).read_text(), parts(fleet)
    chores.do()
    (fleet.path / FILE).write_text("oops = ")
    (fleet.path / "inbox/prices/gone.csv").symlink_to("nowhere")
    back_up(fleet, tmp_path / "later")
    chores.do()
    assert (restored(fleet, "later").path / FILE).read_text() == good


def test_a_copy_goes_its_own_way(fleet, tmp_path):
    copy = FleetFolder(shutil.copytree(fleet.path, tmp_path / "copy"))
    copy.start_log()
    revoke(copy, ["first"])
    revoke(fleet, ["second"])
    assert [names(FleetFolder(each.path)) for each in (fleet, copy)] == [["first"], ["second"]]


def test_a_backup_from_before_an_upgrade_follows_it_or_is_left_whole(fleet, monkeypatch):
    rename = ("ALTER TABLE ledger RENAME rounds TO signals",)
    act(fleet, "round", 0)
    monkeypatch.setattr(stores, "MIGRATIONS", (*stores.MIGRATIONS, rename))
    with FleetFolder(fleet.path).store.writing() as database:
        database.execute("UPDATE ledger SET signals = signals + 1")
    with restored(fleet).store.reading() as database:
        assert database.execute("SELECT signals FROM ledger").fetchall() == [(2,)]

    monkeypatch.undo()
    with pytest.raises(InputError, match="a later thermoflock"):
        restored(fleet)
    restore(fleet.path.with_name("backup"), fleet.path, changes=False)
    assert names(FleetFolder(fleet.path)) == ["first", "second"]


def test_the_log_needs_the_fleets_key_holds_no_failed_change_and_forgets(fleet):
    last = fleet.log.furthest()
    with pytest.raises(RunError), fleet.store.writing() as database:
        list(map(database.execute, ["DELETE FROM devices", "not SQL"]))
    assert fleet.log.furthest() == last
    assert list(fleet.log.following(last.after))
    assert not list(ChangeLog(fleet.path, fleet.identity.fleet, bytes(16)).following(last.after))
    revoke(fleet, ["first"])
    fleet.store.prune_log(time.time() - 60)
    assert len(list(fleet.log.following(last.after))) == 2
    fleet.store.prune_log(time.time() + 60)
    assert not list(fleet.log.following(last.after))
    assert not FleetFolder(fleet.path).log_warning()
