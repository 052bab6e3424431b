"""Files that a reader could misread in silence. Each value and each name is invented."""

import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.inputs.devices import read_names
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.traces import read_trace

CHICAGO = "--timezone America/Chicago"
DAY = datetime(2024, 7, 15)


def rows(header, row, count=24, step_h=1):
    """In `row`, n counts, v is the value, and t[h] is the time h hours later."""
    made = [header]
    for n in range(count):
        later = {h: DAY + timedelta(hours=n * step_h + h) for h in range(24)}
        later[99] = later[0] + timedelta(hours=step_h)
        made.append(row.format(n=n, m=n + 1, v=20 + n, t=later, k=293.15 + n, d=200 + 10 * n))
    return made


def across(cell, first=20, separator=","):
    return separator.join(cell.format(first + n) for n in range(24))


PRICES = {
    "EIA": (
        [
            "Prices ($/megawatthour)",
            *rows(
                "UTC Timestamp (Interval Ending),Local Timestamp Central Time (Interval Beginning),"
                "Local Timestamp Central Time (Interval Ending),Hour Number,East LMP,West LMP",
                "{t[6]},{t[0]},{t[1]},{m},7,{v}",
            ),
        ],
        "--node WestLMP",
        "00:00-05:00",
    ),
    "Energinet": (
        rows("HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR", "{t[0]};{t[2]};DK2;7,5;{v},00"),
        "--node SpotPriceEUR --timezone Europe/Copenhagen",
        "02:00+02:00",
    ),
    "interval ending": (rows("Interval Ending,Price", "{t[1]}-05:00,{v}"), "", "00:00-05:00"),
    "a column an hour": (
        [f"SettlementPoint,Date,{across('X{}', 1)}", f"OAK,2024-07-15,{across('{}')}"],
        CHICAGO,
        "00:00-05:00",
    ),
    "Nord Pool": (
        rows("datetime;Hours;SYS;DK2", "{t[0]:%d.%m.%Y};{t[0]:%H} - {t[1]:%H};7,5;{v},00"),
        "--node DK2 --timezone CET",
        "00:00+02:00",
    ),
    "SPP": (
        rows(
            "Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC",
            "{t[1]:%m/%d/%Y %T},{t[6]:%m/%d/%Y %T},OAK,OAK_H,7,1\n"
            "{t[1]:%m/%d/%Y %T},{t[6]:%m/%d/%Y %T},ELM,ELM_H,{v},1",
        ),
        "--node ELM",
        "00:00-05:00",
    ),
    "ENTSO-E's auctions": (
        rows(
            "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh)",
            "{t[0]:%d/%m/%Y %T} - {t[1]:%d/%m/%Y %T},BZN|AT,Sequence Sequence 2,7\n"
            "{t[0]:%d/%m/%Y %T} - {t[1]:%d/%m/%Y %T},BZN|AT,Sequence Sequence 1,{v}",
        ),
        "",
        "00:00+02:00",
    ),
    "AEMO": (
        rows("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", "VIC1,{t[1]:%Y/%m/%d %T},7,{v}"),
        "",
        "00:00+10:00",
    ),
    "MISO": (
        [
            "Prices",
            "07/15/2024",
            "",
            f"Node,Type,Value,{across('HE {}', 1)}",
            f"OAK,Hub,MCC,{across('{}', 0)}",
            f"OAK,Hub,LMP,{across('{}')}",
        ],
        "--node OAK",
        "00:00-05:00",
    ),
    "ISO-NE": (
        [
            "C,A report",
            *rows(
                "H,Date,Hour Ending,Location ID,Location Name,Locational Marginal Price\n"
                "H,Date,HE,String,String,Number",
                "D,07/15/2024,{m:02},1,OAK,7\nD,07/15/2024,{m:02},2,ELM,{v}",
            ),
            "T,48 lines",
        ],
        "--node ELM",
        "00:00-04:00",
    ),
    "OMIE": (
        [
            "Precios;;;15/07/2024;(EUR/MWh);",
            "",
            f";{across('{}', 1, ';')};",
            f"Precio marginal (EUR/MWh);{across(' {},00', 20, ';')};",
        ],
        "--timezone Europe/Madrid",
        "00:00+02:00",
    ),
    "Octopus": (
        json.dumps(
            {
                "count": 24,
                "results": [
                    {
                        "value_exc_vat": 1,
                        "value_inc_vat": (20 + n) / 10,
                        "valid_from": f"2024-07-15T{n:02}:00:00Z",
                        "valid_to": f"{DAY + timedelta(hours=n + 1):%FT%TZ}",
                    }
                    for n in reversed(range(24))
                ],
            }
        ),
        "",
        "01:00+01:00",
    ),
    "Nord Pool's JSON": (
        json.dumps(
            {
                "currency": "EUR",
                "multiAreaEntries": [
                    {
                        "deliveryStart": f"2024-07-15T{n:02}:00:00Z",
                        "deliveryEnd": f"{DAY + timedelta(hours=n + 1):%FT%TZ}",
                        "entryPerArea": {"EE": 7, "FI": 20 + n},
                    }
                    for n in range(24)
                ],
            }
        ),
        "--node FI",
        "02:00+02:00",
    ),
    "a node's price beside its congestion": (
        rows("time,Elm (Congestion),Elm LMP,Oak LMP", "{t[0]}Z,3,{v},7"),
        "--node Elm",
        "00:00Z",
    ),
    "AEMO with its columns named": (
        rows("REGION,SETTLEMENTDATE,RRP", "A1,{t[1]},{v}"),
        "--time-column SETTLEMENTDATE --value-column RRP",
        "00:00+10:00",
    ),
    **{
        f"a heading of {said}": (
            rows(f"Time ({said}),price", "{t[0]},{v}"),
            CHICAGO,
            f"00:00{offset}",
        )
        for said, offset in (("AEST", "+10"), ("Pacific", "-07"), ("EPT", "-04"), ("BST", "+01"))
    },
    "a column for the zone": (rows("time,timezone,price", "{t[0]},UTC,{v}"), CHICAGO, "00:00Z"),
    "a column for the unit": (rows("time,price,unit", "{t[0]}Z,{v}e-1,ct/kWh"), "", "00:00Z"),
    "HE": (rows("Timestamp (HE),price", "{t[1]},{v}"), CHICAGO, "00:00-05:00"),
    "Hr_End": (rows("Date,Hr_End,LMP", "2024-07-15,{m},{v}"), CHICAGO, "00:00-05:00"),
    "öre": (rows("time,price_ore_per_kwh", "{t[0]}Z,{v}e-1"), "", "00:00Z"),
    "unknown small change": (
        rows("time,Price (hal/kWh)", "{t[0]}Z,{v}e-1"),
        "--price-unit cents",
        "00:00Z",
    ),
    "OMIE for Portugal": (rows("MARGINALPDBCPT;", "2024;07;15;{m};{v};7;"), "", "00:00+02:00"),
    "a column an hour, with units and a spreadsheet's date": (
        [f"Date,{across('HE{}', 1)}", "," + across("ct/kWh"), f"45488,{across('{}e-1')}"],
        CHICAGO,
        "00:00-05:00",
    ),
    "gzip": (gzip.compress("\n".join(rows("time,price", "{t[0]}Z,{v}")).encode()), "", "00:00Z"),
}
WEATHER = {
    "ERA5": (rows("valid_time,t2m,latitude,longitude", "{t[0]},{k},30,-95"), "--unit C", "00:00Z"),
    "NOAA ISD": (
        rows("STATION,DATE,REPORT_TYPE,TMP,DEW", '1,{t[0]:%FT%T},FM-15,"+0{d},5","+0100,5"'),
        "",
        "00:00Z",
    ),
    "PVGIS": (
        [
            "Latitude (decimal degrees): 40",
            "month,year",
            "7,2024",
            *rows("time(UTC),T2m,RH,G(h)", "{t[0]:%Y%m%d:%H%M},{v},50,0"),
            "",
            "T2m: the air (degree Celsius)",
            "A notice, 2001-2025",
        ],
        "",
        "00:00Z",
    ),
    "DWD": (
        rows("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor", " 44;{t[0]:%Y%m%d%H};  3;  {v};50;eor"),
        "",
        "00:00Z",
    ),
    "Environment Canada": (
        rows(
            "Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C),Temp Flag,"
            "Dew Point Temp (°C)",
            "OAK,1,{t[0]:%F %R},2024,07,15,{t[0]:%R},{v},,7",
        ),
        "--timezone America/Toronto",
        "00:00-05:00",
    ),
    "a year, a month and a day under a long remark": (
        [
            "Every time is given in Local Standard Time (LST). In summer add 1 hour.",
            *rows("Year,Month,Day,Time,Temp (°C)", "2024,07,15,{t[0]:%R},{v}"),
        ],
        CHICAGO,
        "00:00-06:00",
    ),
    "a unit in a title": (
        ["Temperature in kelvin", *rows("time,air", "{t[0]}Z,{k}")],
        "",
        "00:00Z",
    ),
    "a unit in a column": (rows("time,temperature,unit", "{t[0]}Z,{v},°C"), "--unit F", "00:00Z"),
    "Open-Meteo with two places and a table of days": (
        [
            *("location_id,utc_offset_seconds", "0,7200", "1,3600", ""),
            *rows("location_id,time,temperature_2m (°C)", "0,{t[0]},7\n1,{t[0]},{v}"),
            *("", "location_id,time,rain_sum (mm)", "1,2024-07-15,2"),
        ],
        "--node 1",
        "00:00+01:00",
    ),
    "one point of a grid": (
        rows(
            "valid_time,latitude,longitude,t2m",
            "{t[0]},5,-8,{k}\n{t[0]},5,8,280\n{t[0]},6,-8,280",
        ),
        "--only latitude=5 --only longitude=-8.0",
        "00:00Z",
    ),
    "Home Assistant": (
        rows("entity_id,state,last_changed", "sensor.porch,{v},{t[0]:%FT%T}.000Z"),
        "--unit C",
        "00:00Z",
    ),
    "Open-Meteo's JSON": (
        json.dumps(
            {
                "utc_offset_seconds": 3600,
                "hourly_units": {"temperature_2m": "°C"},
                "hourly": {
                    "time": [f"2024-07-15T{n:02}:00" for n in range(24)],
                    "temperature_2m": list(range(20, 44)),
                },
            }
        ),
        "",
        "00:00+01:00",
    ),
}


@pytest.mark.parametrize("name", PRICES | WEATHER)
def test_each_value_is_at_its_own_hour(show, name):
    content, flags, first = (PRICES | WEATHER)[name]
    shown = show(content, "prices" if name in PRICES else "weather", flags)
    start = datetime.fromisoformat(f"2024-07-15T{first}")
    assert list(map(datetime.fromisoformat, shown)) == [
        start + timedelta(hours=n) for n in range(24)
    ]
    assert list(shown.values()) == pytest.approx(range(20, 44))


def test_entsoes_xml_repeats_the_prices_that_it_leaves_out(show):
    points = "".join(
        f"<Point><position>{at}</position><price.amount>{price}</price.amount></Point>"
        for at, price in ((1, 30), (3, 50))
    )
    document = (
        '<Publication_MarketDocument xmlns="urn:x"><TimeSeries><curveType>A03</curveType>'
        "<currency_Unit.name>EUR</currency_Unit.name><Period><timeInterval>"
        "<start>2024-07-14T22:00Z</start><end>2024-07-15T02:00Z</end></timeInterval>"
        f"<resolution>PT60M</resolution>{points}</Period></TimeSeries></Publication_MarketDocument>"
    )
    shown = show(document, "prices")
    assert (shown.at("2024-07-14T22:00Z"), list(shown.values())) == (30, [30, 30, 50, 50])


@pytest.mark.parametrize(
    ("content", "kind", "flags", "doubt", "advice", "time"),
    [
        (
            rows("time,price", "{t[0]}Z,0.0{v}"),
            "prices",
            "",
            "under 2",
            "--price-unit kWh",
            "00:00Z",
        ),
        (
            rows("station,valid,tmpc", "A,{t[5]},{v}"),
            "weather",
            CHICAGO,
            "like UTC",
            "--timezone UTC",
            "05:00Z",
        ),
    ],
)
def test_what_a_file_does_not_say_gets_a_note_whose_advice_works(
    show, content, kind, flags, doubt, advice, time
):
    notes = show(content, kind, flags).notes
    assert (doubt in notes, advice in notes) == (True, True)
    mended = show(content, kind, f"{flags} {advice}")
    assert (mended.at(f"2024-07-15T{time}"), doubt in mended.notes) == (20, False)


def test_weather_that_is_warmest_at_night_gets_a_note(show):
    def notes(warmest):
        air = [20 + 5 * np.cos((n - warmest) * np.pi / 12) for n in range(96)]
        lines = [f"{DAY + timedelta(hours=n)},{c:.1f}" for n, c in enumerate(air)]
        return show(["time,temperature_c", *lines], "weather", CHICAGO).notes

    assert ("warmest at about 22:00" in notes(22), "warmest" in notes(15)) == (True, False)


@pytest.mark.parametrize(
    ("content", "flags", "cause", "advice"),
    [
        (
            rows("time_utc,time_local,price", "{t[5]},2024-07-15 00:00:00,{v}"),
            "",
            "disagrees",
            "--time-column time_utc",
        ),
        (PRICES["a column an hour"][0], f"{CHICAGO} --node X17", "no node 'X17'", "--node OAK"),
        (rows("time,node,price", "{t[0]}Z,OAK,{v}"), "--node ELM", "no node 'ELM'", "--node OAK"),
        (
            rows("time,node,run,price", "{t[0]}Z,OAK,a,7\n{t[0]}Z,OAK,b,{v}"),
            "",
            "differ by 'run'",
            "--only run=b",
        ),
        (
            [*rows("time,price", "{t[0]}Z,{v}", 3), "2024-07-15T23:00Z,5"],
            "--day 2024-07-15",
            "gap of",
            "--repeats-omitted",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_an_option_that_works(show, content, flags, cause, advice):
    with pytest.raises(InputError, match=cause) as refusal:
        show(content, "prices", flags)
    assert advice.split()[0] in str(refusal.value)
    assert list(show(content, "prices", f"{flags} {advice}").values())[:3] == [20, 21, 22]


def test_an_hour_that_an_exporter_put_late_as_the_clocks_went_back(show):
    times = "00:00-0500", "01:00-0500", "02:00-0600", "02:00-0600", "03:00-0600"
    shown = show(["time,price", *(f"2024-11-03 {t},{n}0" for n, t in enumerate(times))], "prices")
    assert (shown.at("2024-11-03T01:00-06:00"), shown.at("2024-11-03T02:00-06:00")) == (20, 30)
    assert "taken for that hour" in shown.notes


def test_quarters_are_billed_by_the_hour_when_asked(show):
    quarters = rows("time,price", "{t[0]}+05:30,{v}", 8, 0.25)
    assert list(show(quarters, "prices", "--hourly").values()) == [21.5, 25.5]


def test_a_signal_a_little_past_one_is_clipped_and_one_far_past_it_refused(show):
    flags = "--day 2024-07-15 --timezone UTC"
    shown = show("seconds,signal\n0,0.5\n2,1.003\n4,-1.007", "signal", flags)
    assert (list(shown.values()), "clipped" in shown.notes) == ([0.5, 1, -1], True)
    with pytest.raises(InputError, match="line 3"):
        show("seconds,signal\n0,0.5\n2,1.5", "signal", flags)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"MATLAB 5.0 MAT-file" + bytes(200), "MAT"),
        ('{"a": [1, ', "damaged"),
        ("<html></html>", "web page"),
    ],
)
def test_another_format_is_named(show, content, words):
    with pytest.raises(InputError, match=words):
        show(content, "signal")


def test_enrolment_passes_over_a_total_and_doubts_an_encoding(write):
    notes = []
    listed = write("name,cohort\nЕль,1\nAsh,2\nTotal,3".encode("cp1251"))
    assert [cohort for _, cohort in read_names(listed, 1, notes.append)] == [1, 2]
    assert [("totals" in note, "encoding" in note) for note in notes] == [
        (False, True),
        (True, False),
    ]


def test_auxiliary_heat_is_heating(write):
    header = "Date,Time,Current Temp (C),Outdoor Temp (C),Cool Stage 1 (sec),Heat Stage 1 (sec),"
    export = [
        header + "Aux Heat 1 (sec)",
        *(f"2025-01-15,00:{n:02}:00,20,0,0,0,150" for n in (0, 5)),
    ]
    assert read_trace(write(export), Choices(print)).running[0] == -0.5


def test_an_hourly_trace_gets_rows_without_readings(write):
    hourly = rows("time,indoor_c,outdoor_c,heating", "{t[0]}Z,{v},5,1", 3)
    trace = read_trace(write(hourly), Choices(print))
    assert (set(np.diff(trace.time_s)), set(trace.running)) == ({300}, {-1})
    assert trace.indoor_c[np.isfinite(trace.indoor_c)].tolist() == [20, 21, 22]


def test_a_traces_columns_can_be_named(write):
    path = write("Zeit,aussen,Leistung,innen\n0,5,0,20\n300,6,800,21\n600,7,400,22")
    with pytest.raises(InputError, match="--indoor-column"):
        read_trace(path, Choices(print))
    named = {"stamp": "Zeit", "indoor": "innen", "outdoor": "aussen", "heating": "Leistung"}
    trace = read_trace(path, Choices(print, unit="C"), named)
    found = trace.indoor_c, trace.outdoor_c, trace.running, np.diff(trace.time_s)
    assert [each.tolist() for each in found] == [[20, 21, 22], [5, 6, 7], [0, -1, -0.5], [300, 300]]


def test_home_assistants_history_is_a_trace(write):
    history = [
        "entity_id,state,last_changed,current_temperature,hvac_action",
        "climate.hall,cool,2024-07-15T05:00:00.000Z,24,cooling",
        "climate.hall,cool,2024-07-15T05:10:00.000Z,23,idle",
        "sensor.outside,30,2024-07-15T05:00:00.000Z,,",
        "sensor.outside,unavailable,2024-07-15T05:02:00.000Z,,",
    ]
    trace = read_trace(write(history), Choices(print, unit="C"))
    found = trace.indoor_c, trace.outdoor_c, trace.running
    assert [each.tolist() for each in found] == [[24, 23], [30, 30], [1, 0]]


@pytest.mark.parametrize(
    ("name", "encoding", "doubted"),
    [
        ("Łódź 4", "cp1250", True),
        ("Wałbrzych", "cp1250", True),
        ("山田太郎", "cp932", True),
        ("タナカ", "cp932", True),
        ("Müller’s “Café” – Øst", "cp1252", False),
        ("Šibenik £5 m³", "utf-8", False),
    ],
)
def test_enrolment_doubts_other_alphabets_and_not_its_own(write, name, encoding, doubted):
    notes = []
    read_names(write(f"name\n{name}\nAsh".encode(encoding)), 1, notes.append)
    assert any("encoding" in note for note in notes) == doubted


def test_hours_in_any_order_with_the_date_and_node_after_them_and_a_mean_left_out(show):
    hours = sorted(range(1, 25), key=str)
    lines = [",".join(f"HE{hour}" for hour in hours) + ",Mean,Date,Hub"]
    for node, base in ("OAK", 100), ("ELM", 19):
        lines.append(",".join(str(base + hour) for hour in hours) + f",31.5,2024-07-15,{node}")
    shown = show(lines, "prices", f"{CHICAGO} --node ELM")
    assert (shown.at("2024-07-15T05:00Z"), list(shown.values())) == (20, list(range(20, 44)))


def test_omies_bare_file_gives_spains_price(show):
    lines = ["MARGINALPDBC;", *(f"2024;07;15;{n + 1};7.5;{20 + n};" for n in range(24)), "*"]
    shown = show(lines, "prices")
    assert (shown.at("2024-07-14T22:00Z"), list(shown.values())) == (20, list(range(20, 44)))


@pytest.mark.parametrize(
    ("day", "hours", "parts"),
    [("2025-03-30", 23, 1), ("2025-10-26", 25, 1), ("2025-10-26", 25, 4), ("2025-03-30", 23, 2)],
)
def test_periods_are_counted_from_midnight_through_a_change_of_the_clocks(show, day, hours, parts):
    lines = ["Datum,Nr,price", *(f"{day},{n + 1},{n}" for n in range(hours * parts))]
    flags = "--timezone Europe/Madrid"
    with pytest.raises(InputError, match=r"give --time-column 'Datum\+Nr'"):
        show(lines, "prices", flags)
    flags += " --time-column Datum+Nr"
    shown = show(lines, "prices", flags)
    times = list(map(datetime.fromisoformat, shown))
    assert (times[0].hour, list(shown.values())) == (0, list(range(hours * parts)))
    assert set(np.diff(times)) == {timedelta(hours=1) / parts}


def test_an_hour_far_past_24_is_still_a_mistake(show):
    with pytest.raises(InputError, match="'48' is not an hour"):
        show([*rows("date,hour ending,price", "2024-07-15,{m},{v}"), "2024-07-15,48,1"], "prices")


@pytest.mark.parametrize(
    ("content", "time"),
    [
        ("t (ms),signal\n0,0\n2000,0.5", "00:00:02-05:00"),
        ("Time (min),signal\n0,0\n1,0.5", "00:01-05:00"),
        ("seconds,signal (%)\n0,0\n2,50", "00:00:02-05:00"),
        ("Time (UTC),signal\n12:00:00,0\n12:00:02,0.5", "12:00:02Z"),
    ],
)
def test_a_signals_headings_are_obeyed(show, content, time):
    assert show(content, "signal", f"{CHICAGO} --day 2024-07-15").at(f"2024-07-15T{time}") == 0.5


@pytest.mark.parametrize(
    ("kind", "heading", "own", "other"),
    [("prices", "SE3 Price (EUR)", "SE3", "SE4"), ("signal", "RegA", "RegA", "RegD")],
)
def test_a_lone_column_that_is_named_for_another_node_is_an_error(show, kind, heading, own, other):
    content = rows(f"time,{heading}", "{t[0]}Z,0.{v}", 2)
    with pytest.raises(InputError, match=f"no one column is named '{other}'"):
        show(content, kind, f"--node {other}")
    assert "no effect" not in show(content, kind, f"--node {own}").notes


def test_open_meteos_hours_are_not_dropped_in_silence_after_its_current_weather(show):
    current = rows("time,temperature_2m (°C),is_day", "{t[0]}Z,9,1", 1)
    hourly = rows("time,temperature_2m (°C),rain (mm)", "{t[1]}Z,{v},0")
    with pytest.raises(InputError, match="line 4: 'time' is not a row of the table"):
        show([*current, "", *hourly], "weather")
