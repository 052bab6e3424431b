"""An upload's parameters say how to read that one file."""

from datetime import UTC, datetime

from aggregator.storage.series_table import read_intervals
from tests.aggregator.web.test_access import bearer, browser, service  # noqa: F401


def test_parameters_name_the_columns_the_unit_and_the_ends(service, bearer):  # noqa: F811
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
