"""The list of devices, from the enrolment file to the export."""

import csv
import io
import json
import time

import pytest
from cryptography import x509

from aggregator.errors import InputError
from aggregator.fleet.authority import certificate_from
from aggregator.fleet.device_list import DeviceList, Search, save_sightings
from aggregator.fleet.enrolment import Applicant, Limits, enroll, enrolled, revoke
from aggregator.fleet.folder import FleetFolder
from aggregator.inputs.devices import details_of, read_devices, read_names
from aggregator.service.setting_up import set_up_service
from aggregator.tally.attendance import Sighting

HOMES = """Name;Cohort;Address;Account;Wi-Fi password;PIN;Notes;Notes
Müller;1;Große Straße 1;00123;hunter2hunter2;0471;=1+1;second
Smith;2;"12 Elm; rear";00124;;;100% sure;
Jones;2;;00125;;;;
"""


@pytest.fixture
def fleet(tmp_path, thermoflock):
    fleet = FleetFolder.create(tmp_path / "fleet")
    set_up_service(fleet, "UTC")
    (tmp_path / "homes.csv").write_text(HOMES, encoding="utf-8-sig", newline="\r\n")
    done = thermoflock("enroll", "--csv", tmp_path / "homes.csv", "--dir", fleet.path)
    assert "'Wi-Fi password', 'PIN' may hold secrets" in done.stderr
    return fleet


def found(fleet, *search):
    return [each.name for each in DeviceList(fleet.store, time.time()).find(Search(*search))]


def test_the_operators_columns_are_kept_searched_and_exported_and_secrets_are_not(
    fleet, thermoflock
):
    numbers, hour_s = (
        {name: device for device, name, _ in enrolled(fleet)},
        int(time.time()) // 3600 * 3600,
    )
    save_sightings(
        fleet.store,
        [
            Sighting(numbers["Müller"], hour_s - 3600, "0.2.0"),
            Sighting(numbers["Smith"], hour_s - 7200, None),
        ],
    )
    jones, mueller, smith = csv.DictReader(
        io.StringIO(thermoflock("devices", "--dir", fleet.path).stdout)
    )
    assert [each["state"] for each in (jones, mueller, smith)] == [
        "never-seen",
        "reporting",
        "silent",
    ]
    assert list(mueller.values())[5:] == ["0.2.0", "Große Straße 1", "00123", "'=1+1", "second"]
    assert (jones["last_seen"], smith["last_seen"][13:]) == ("", ":00:00+00:00")
    stored = b"".join(path.read_bytes() for path in fleet.path.glob("thermoflock.db*"))
    assert b"hunter2" not in stored

    for search, names in {
        ("MÜLLER strasse",): ["Müller"],
        ("%",): ["Smith"],
        ("' OR 1=1 --",): [],
        ("address",): [],
        (str(numbers["Jones"]),): ["Jones"],
        ("0.2.0",): ["Müller"],
        ("0012", 2): ["Jones", "Smith"],
        ("", None, "silent"): ["Smith"],
    }.items():
        assert found(fleet, *search) == names, search
    with pytest.raises(InputError, match="at most 200"):
        found(fleet, "x " * 101)


def test_columns_can_be_added_later_for_all_of_a_file_or_none(fleet, thermoflock, tmp_path):
    command = "devices", "--update", tmp_path / "more.csv", "--dir", fleet.path
    (tmp_path / "more.csv").write_text("name,Feeder\nSmith,F7\nNobody,F8\n")
    assert "'Nobody' is not enrolled" in thermoflock(*command, status=2).stderr
    assert found(fleet, "F7") == []
    (tmp_path / "more.csv").write_text("name,Feeder\nSmith,F7\n")
    thermoflock(*command)
    assert found(fleet, "F7 elm") == ["Smith"]


def test_a_device_from_the_released_store_is_found_and_its_certificate_revoked(fleet):
    with fleet.store.writing() as database:
        database.execute("UPDATE devices SET serial = NULL, words = NULL")
    assert found(fleet, "MÜLLER") == ["Müller"]
    keys = json.loads((fleet.device_path(enrolled(fleet)[0][0]) / "credentials.json").read_text())
    revoke(fleet, ["Jones"])
    (entry,) = x509.load_pem_x509_crl((fleet.path / "broker/revoked.crl").read_bytes())
    assert entry.serial_number == certificate_from(keys["certificate"]).serial_number
    assert found(fleet) == ["Müller", "Smith"]


@pytest.mark.parametrize("has_words", [True, False], ids=["62bcd80", "cacbd2f"])
def test_a_search_ignores_accents_and_can_be_exact(tmp_path, has_words):
    fleet = FleetFolder.create(tmp_path / "fleet")
    names = "Home 1", "Home 10", "Home 21", "José", "Josephine", "Søren Łoś", "1 Home Farm"
    enroll(fleet, list(map(Applicant, names)), Limits())
    with fleet.store.writing() as database:
        # As each release stored them.
        stored = [(name.lower() if has_words else None, name) for name in names]
        database.executemany("UPDATE devices SET words = ? WHERE name = ?", stored)
    for text, expected in {
        "home  1": ["Home 1"],
        '"Home 1"': ["Home 1"],
        "jose": ["Josephine", "José"],
        "“JOSÉ”": ["José"],
        "soren los": ["Søren Łoś"],
        'farm "1 home"': ["1 Home Farm"],
        '"': [],
    }.items():
        assert found(fleet, text) == expected, text
    assert found(fleet, "Home 1", 2) == []


def test_own_columns_that_are_named_like_ours_are_kept_unless_they_are_ours(tmp_path):
    def read(text):
        (tmp_path / "homes.csv").write_text(text)
        return details_of(read_devices(tmp_path / "homes.csv", 1, print), notes.append)["Ash"]

    notes = []
    own = read("Name,State,Device,Firmware\nAsh,Texas,T6,v4\n")
    assert own == {"State (yours)": "Texas", "Device (yours)": "T6", "Firmware (yours)": "v4"}
    assert "'State' is kept as 'State (yours)'" in notes[0]
    exported = "device,name,cohort,state,last_seen,firmware,State (yours)\n7,Ash,1,silent,,,Ohio\n"
    assert read(exported) == {"State (yours)": "Ohio"}
    assert "not kept" in notes[-1]


def test_a_first_row_that_looks_like_units_is_a_device(tmp_path):
    (tmp_path / "homes.csv").write_text("name,notes\nFlat A/B,-\nSmith,(vacant)\n")
    assert read_names(tmp_path / "homes.csv", 1, print) == [("Flat A/B", 1), ("Smith", 1)]
