"""An upload's parameters say how to read that one file."""

import re
from datetime import UTC, datetime
from io import BytesIO

from aggregator.storage.series_table import read_intervals
from tests.aggregator.web.test_access import browser, password, sign_in


def test_parameters_name_the_columns_the_unit_and_the_ends(service, bearer):
    hour_s = int(service.clock.now_s()) // 3600 * 3600
    ends = (datetime.fromtimestamp(hour_s + 3600 * n, UTC).isoformat() for n in (1, 2, 3))
    table = "bis,netto,brutto\n" + "\n".join(f"{end},0.1,0.25" for end in ends)

    def upload(query):
        return browser(service).post(f"/api/v1/inputs/prices?{query}", data=table, headers=bearer)

    assert "one of 'netto', 'brutto'" in upload("").json["error"]
    assert "stamps" in upload("value_column=brutto&stamps=middle").json["error"]
    assert upload("value_column=brutto&price_unit=kWh&stamps=end&hourly=true").status_code == 200
    with service.fleet.store.reading() as database:
        stored = read_intervals(database, "prices", hour_s - 3600, hour_s + 86_400)
    assert (stored.start_s[0], stored.end_s[-1]) == (hour_s, hour_s + 3 * 3600)
    assert set(stored.values) == {250}
    assert service.config.inputs.value_column is None


def test_plain_names_serve_any_kind_and_an_unknown_one_gets_a_note(service, bearer):
    hour_s = int(service.clock.now_s()) // 3600 * 3600
    # Never on the hour: times that begin at a local midnight's UTC get a note of their own.
    times = [f"{datetime.fromtimestamp(hour_s + 7200 + n, UTC):%F %T}" for n in (60, 62)]
    table = "wann,ort,a,b\n" + "\n".join(f"{time},x,0.25,0.5" for time in times)
    for kind, stored_as in ("forecast", "outdoor"), ("signal", "signal"):
        query = "time_column=wann&value_column=b&timezone=UTC%2B02:00&unit=C&colour=red&name=f"
        reply = browser(service).post(f"/api/v1/inputs/{kind}?{query}", data=table, headers=bearer)
        unknown, assumed = reply.json["notes"]
        assert unknown == "there is no option 'colour', so it has no effect."
        assert ("f: read as" in assumed, "in UTC+02:00" in assumed) == (True, True)
        with service.fleet.store.reading() as database:
            stored = read_intervals(database, stored_as, hour_s - 3600, hour_s + 86_400)
        assert (stored.start_s[0], stored.values[0]) == (hour_s + 60, 0.5)


def test_the_dashboard_has_a_field_for_the_option_that_it_advises(service):
    client = browser(service)
    sign_in(client, password(service))

    def upload(**options):
        token = re.search(r'name="csrf" value="(.+?)"', client.get("/system").text)[1]
        file = BytesIO(b"time,temperature\n2024-07-15T00:00Z,80"), "w.csv"
        form = {"csrf": token, "kind": "observations", "file": file, "node": "", **options}
        return client.post("/do/upload", data=form, follow_redirects=True).text

    refused = upload()
    assert ("Give `unit` C" in refused, '<select name="unit">' in refused) == (True, True)
    assert "Stored, from 2024-07-15" in (stored := upload(unit="F"))
    assert re.search(r'class="done"[^<]*w\.csv: read as °F', stored), "it is no warning"
