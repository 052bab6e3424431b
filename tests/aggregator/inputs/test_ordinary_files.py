"""No unit, hour or sentinel is read wrongly in silence. The files in `files` are synthetic."""

import json
import shlex
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from aggregator.errors import InputError
from aggregator.inputs.devices import read_devices
from aggregator.inputs.meter import read_meter
from aggregator.inputs.power_record import read_power
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.zones import parse_zone
from aggregator.inputs.traces import read_trace
from tests.aggregator.inputs.other_layouts import CASES

FILES = Path(__file__).parent / "files"
CHICAGO, MADRID = "--timezone America/Chicago", "--timezone Europe/Madrid"


def hours(header, row, count=4):
    """`{t}` is an hour of 15 July 2024 in UTC, and `{n}` its number."""
    return [header, *(row.format(t=f"2024-07-15T{n:02}:00Z", n=n) for n in range(count))]


def records(base, day=15, **more):
    return [{"start": f"2024-07-{day}T0{n}:00Z", "value": base + n, **more} for n in range(3)]


@pytest.mark.parametrize(
    ("name", "flags", "right"),
    [
        ("comed.json", CHICAGO, {"07-15T00:00-05:00": 30}),
        ("cents_on_top.json", "", {"07-15T00:00+02:00": 100}),
        ("amber.json", "--value-column perKwh", {"07-15T00:00+10:00": 200}),
        ("two_lists.json", "", {"07-15T00:00+02:00": 100, "07-16T00:00+02:00": 200}),
        (
            "hour_ranges_25.json",
            f"--time-column Dia+Hora --value-column PCB {MADRID}",
            {"10-27T02:00+01:00": 103, "10-27T23:00+01:00": 124},
        ),
        ("repeated_hour_flag.csv", CHICAGO, {"11-03T01:00-05:00": 101, "11-03T01:00-06:00": 102}),
        ("ieso_hoep.csv", "--node HOEP --timezone America/Toronto", {"07-15T00:00-05:00": 100}),
        ("price_9999.csv", "", {"07-15T02:00-05:00": 101}),
        (
            "urdb.json",
            f"--day 2024-07-15 {CHICAGO}",
            {"07-15T15:00-05:00": 100, "07-15T16:00-05:00": 300, "07-15T21:00-05:00": 100},
        ),
        ("elering.json", "--node fi", {"07-15T00:00+03:00": 200}),
        (
            "jepx_shift_jis.csv",
            "--time-column 受渡日+時刻コード --timezone Asia/Tokyo "
            "--value-column 'システムプライス(円/kWh)'",
            {"07-15T00:00+09:00": 10_000},
        ),
        ("nws_gridpoint.json", "", {"07-15T05:00Z": 20, "07-15T07:00Z": 21, "07-15T09:00Z": 24}),
        ("weather_9999.csv", "", {"07-15T02:00-05:00": 22, "07-15T03:00-05:00": 23}),
    ],
)
def test_a_publishers_file_gives_its_right_values(show, name, flags, right):
    kind = "weather" if name.startswith(("nws", "weather")) else "prices"
    shown = show(FILES / name, kind, shlex.split(flags))
    assert {time: shown.at(f"2024-{time}") for time in right} == right


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['kind']}: {case['name']}")
def test_other_layouts_of_each_kind(show, write, case):
    flags = case["flags"]
    if advice := case.get("advice"):
        with pytest.raises(InputError, match=advice):
            show(case["content"], case["as"], flags)
        flags = [*flags, *advice.split()]
    if case["as"] == "trace":
        given = dict(zip(flags[::2], flags[1::2], strict=True))
        choices = Choices(print, None, parse_zone(given.get("--timezone")), given.get("--unit"))
        trace = read_trace(write(case["content"]), choices)
        for time, right in case["expect"].items():
            row = trace.time_s.tolist().index(datetime.fromisoformat(time).timestamp())
            assert [trace.indoor_c[row], trace.running[row]] == pytest.approx(right)
        return
    shown = show(case["content"], case["as"], flags)
    assert {time: shown.at(time) for time in case["expect"]} == pytest.approx(case["expect"], 1e-3)
    assert ("no value" in shown.notes) == (case["kind"] == "sentinels")


@pytest.mark.parametrize(
    ("content", "kind", "flags", "line"),
    [
        (
            ["time,price (€/kWh)", "2024-07-15 01:00,0.3"],
            "prices",
            f"{MADRID} --stamps end",
            "€ per kWh, in Europe/Madrid, with times that end their intervals.",
        ),
        (hours("time,price", "{t},5{n}"), "prices", "", "(assumed), at its own offsets"),
        (hours("time,temp_f", "{t},8{n}"), "weather", "", "°F, at its own offsets"),
        (hours("time,load (GW)", "{t},5{n}"), "load", "", "GW, at its own"),
        (hours("seconds,signal", "{n},0.{n}"), "signal", "", "counted from midnight"),
    ],
)
def test_one_line_says_what_was_assumed(show, content, kind, flags, line):
    assert line in show(content, kind, flags).assumed


@pytest.mark.parametrize(
    ("content", "kind", "first"),
    [
        (["Unit: ct/kWh", *hours("time,wholesale price", "{t},2{n}")], "prices", 200),
        (["Prices in pence", *hours("time,price", "{t},2{n}")], "prices", 200),
        (hours("time,price,currency", "{t},2{n},öre"), "prices", 200),
        ({"meta": {"unit": "EUR/kWh"}, "data": {"rows": records(1)}}, "prices", 1000),
        ({"prices_ct_per_kwh": records(20)}, "prices", 200),
        (records(20, unit="kWh", price_in_cents=True), "prices", 200),
        ({"unit": "kWh", "price_in_cents": False, "today": records(1)}, "prices", 1000),
        ({"gas": {"unit": "ct/kWh", "at": [[1, 2, 3]]}, "power": records(20)}, "prices", 20),
        ({"unit": "ct/kWh", "time": ["2024-07-15T00:00Z"], "price": [20]}, "prices", 200),
        (hours("time,price (mills/kWh)", "{t},2{n}"), "prices", 20),
        # These speak of something else.
        (["LMP in ERCOT, all times CT", *hours("time,price", "{t},2{n}")], "prices", 20),
        ({"fee_eur_per_kwh": 1, "volume": {"unit": "kWh"}, "rows": records(20)}, "prices", 20),
        ({"price_in_cents": 0, "rows": records(20)}, "prices", 20),
        (hours("time,load,price,price unit", "{t},500{n},3,ct/kWh"), "load", 5000),
        (["Installed capacity 2 GW", *hours("time,load", "{t},50{n}")], "load", 500),
        (["Load in GW", *hours("time,load", "{t},5{n}")], "load", 50_000),
        (hours("time,temp_c,daylight", "2024-07-15 0{n}:00,2{n},14.2"), "weather", 20),
        ({"units": "imperial", "rows": records(86)}, "weather", 30),
        (records(86, temperatureUnit="F"), "weather", 30),
        (hours("time,load,unit", "{t},5{n},GW"), "load", 50_000),
        (["time,load (MWh)", *(f"2024-07-15T00:{m}Z,900" for m in ("00", "30"))], "load", 1800),
    ],
)
def test_a_unit_is_found_wherever_it_stands(show, content, kind, first):
    is_lines = isinstance(content, list) and isinstance(content[0], str)
    shown = show(content if is_lines else json.dumps(content), kind, "--timezone UTC")
    assert shown.at("2024-07-15T00:00Z") == first


def test_a_footer_that_may_give_the_unit_gets_advice_that_works(show):
    lines, footer = hours("time,price", "{t},2{n}"), "Prices are in cents per kWh"
    assert f"'{footer}'. If it gives the table's unit" in show([*lines, footer], "prices").notes
    assert show([footer, *lines], "prices").at("2024-07-15T00:00Z") == 200


def test_a_dagger_does_not_make_a_western_file_foreign(show):
    content = "\n".join(["† provisional", *hours("time,price (¢/kWh)", "{t},2{n}")])
    assert show(content.encode("cp1252"), "prices").at("2024-07-15T00:00Z") == 200


@pytest.mark.parametrize(("heading", "value"), [("price", 3), ("price per kWh", 25)])
def test_what_may_be_cents_gets_a_note_whose_advice_works(show, heading, value):
    content = hours(f"time,{heading}", f"{{t}},{value}")
    assert "--price-unit cents" in show(content, "prices").notes
    mended = show(content, "prices", "--price-unit cents")
    assert (set(mended.values()), "--price-unit" in mended.notes) == ({10 * value}, False)


@pytest.mark.parametrize(("value", "doubted"), [(45, True), (45_000, False)])
def test_an_unlikely_load_gets_a_note(show, value, doubted):
    assert ("(GW)" in show(hours("time,load", f"{{t}},{value}"), "load").notes) == doubted


@pytest.mark.parametrize(
    ("heading", "summer", "first", "second", "winter"),
    [
        ("DST", "1", "1", "0", "0"),
        ("DST", "N", "N", "Y", "N"),
        ("DST", "CDT", "CDT", "CST", "CST"),
        ("fold", "0", "0", "1", "0"),
        ("Repeated Hour", "", "", "yes", ""),
        ("is_dst", None, "True", "False", "False"),
        ("DSTFlag", None, "N", "Y", "N"),
    ],
)
@pytest.mark.parametrize(("kind", "name"), [("prices", "price"), ("weather", "temp_c")])
def test_the_flag_decides_and_not_the_order(
    show, kind, name, heading, summer, first, second, winter
):
    rows = [(0, summer, 20), (1, second, 22), (1, first, 21), (2, winter, 23)]
    lines = [
        f"2024-11-03 0{hour}:00,{flag},{value}" for hour, flag, value in rows if flag is not None
    ]
    shown = show([f"time,{heading},{name}", *lines], kind, CHICAGO)
    assert list(shown.values())[-3:] == [21, 22, 23]


def test_hour_25_in_third_place_is_the_repeated_one(show):
    lines = [f"2024-11-03,{h},{50 + n}" for n, h in enumerate([1, 2, 25, *range(3, 25)])]
    assert list(show(["date,hour,price", *lines], "prices", CHICAGO).values()) == [*range(50, 75)]


def test_a_letter_in_the_hour_tells_the_two_apart(show):
    times = "01:00", "2B:00", "2A:00", "03:00"
    lines = [
        f"27.10.2024;{time};{value}" for time, value in zip(times, (20, 22, 21, 23), strict=True)
    ]
    assert list(show(["date;time;price", *lines], "prices", MADRID).values()) == [20, 21, 22, 23]


@pytest.mark.parametrize(
    ("day", "starts"),
    [
        ("03-31", [*range(23)]),
        ("03-31", [0, 1, *range(3, 24)]),
        ("10-27", [*range(25)]),
        ("10-27", [0, 1, 2, *range(2, 24)]),
    ],
)
@pytest.mark.parametrize("form", ["{0:02}-{1:02}", "{0}", "{0:02}:00 - {1:02}:00"])
def test_ranges_and_numbers_on_days_of_23_and_25_hours(show, day, starts, form):
    lines = [f"2024-{day},{form.format(h, h + 1)},{50 + n}" for n, h in enumerate(starts)]
    shown = show(["date,hour,price", *lines], "prices", MADRID)
    assert list(shown.values()) == [50 + n for n in range(len(starts))]
    assert (list(shown)[-1][5:16], "gap" in shown.notes) == (f"{day}T23:00", False)


@pytest.mark.parametrize(
    ("day", "count", "zone", "advice"),
    [
        ("11-03", 24, "America/Toronto", "--timezone UTC-05:00"),
        ("03-31", 23, "America/Toronto", "went forward"),
        ("11-03", 25, "America/Toronto", ""),
        ("11-03", 24, "UTC-05:00", ""),
    ],
)
def test_a_day_whose_hours_contradict_the_zone_gets_a_note(show, day, count, zone, advice):
    after = date.fromisoformat(f"2024-{day}") + timedelta(1)
    lines = [*(f"2024-{day},{h + 1},50" for h in range(count)), f"{after},1,50"]
    notes = show(["date,hour ending,price", *lines], "prices", f"--timezone {zone}").notes
    assert (f"it has {count} hours" in notes, advice in notes) == (bool(advice), True)


def test_24_hours_on_the_short_day_are_refused_with_advice_that_works(show):
    lines = ["date,hour ending,price", *(f"2024-03-10,{h + 1},{50 + h}" for h in range(24))]
    with pytest.raises(InputError, match="--timezone UTC-06:00"):
        show(lines, "prices", CHICAGO)
    assert len(show(lines, "prices", "--timezone UTC-06:00")) == 24


@pytest.mark.parametrize(
    "times",
    [
        ("15T00:00:01", "15T01:00:01"),
        ("15T00:59:59", "15T01:59:59"),
        ("14T23:59:59", "15T00:59:59"),
        ("15T00:00:00", "15T00:59:59.999"),
    ],
)
def test_stamps_a_second_off_are_put_on_their_interval(show, times):
    shown = show(["time,price", f"2024-07-{times[0]}Z,50", f"2024-07-{times[1]}Z,51"], "prices")
    assert shown == {"2024-07-15T00:00:00+00:00": 50, "2024-07-15T01:00:00+00:00": 51}


def test_the_date_may_stand_in_the_title_alone(show):
    rows = ["Delivery Hour,Pricing Location,LMP", "1,A,50", "1,B,60", "2,A,51", "2,B,61"]
    shown = show(["CREATED AT 2025/05/05 12:30:00 FOR 2025/05/06", *rows], "prices", "--node B")
    assert shown == {"2025-05-06T00:00:00-05:00": 60, "2025-05-06T01:00:00-05:00": 61}
    with pytest.raises(InputError, match="first line such as `For 2024-07-15`"):
        show(["CREATED AT 2025/05/05 12:30:00", *rows], "prices", "--node B")
    assert show(["For 2024-07-15", *rows], "prices", "--node B").at("2024-07-15T05:00Z") == 60


@pytest.mark.parametrize(
    ("kind", "heading", "usual", "mark", "verdict"),
    [
        ("prices", "price", 50, "-999.9", "gap"),
        ("prices", "price", 50, "9999", "gap"),
        ("prices", "price ($/kWh)", 0.1, "-9999", "gap"),
        ("prices", "price (c/kWh)", 20, "-99", "gap"),
        ("prices", "price", 50, "999.9", "doubt"),
        ("prices", "price", 50, "999.99", "value"),
        ("prices", "price", 50, "-99", "value"),
        ("prices", "price", 9000, "9999", "value"),
        ("weather", "temp_c", 20, "99.9", "gap"),
        ("weather", "temp_c", 20, "9.96921e36", "gap"),
        ("weather", "temp_f", 40, "99.9", "value"),
        ("load", "load_mw", 50_000, "-32768", "gap"),
        ("load", "load_mw", 10_100, "9999", "value"),
        ("signal", "signal", 0.5, "99", "gap"),
    ],
)
def test_a_sentinel_is_a_gap_but_a_likely_value_is_not(show, kind, heading, usual, mark, verdict):
    lines = hours(f"time,{heading}", f"{{t}},{usual}", 6)
    lines[3] = f"2024-07-15T02:00Z,{mark}"
    shown = show(lines, kind)
    assert (len(set(shown.values())) == 1) == (verdict == "gap")
    assert ("line 4" in shown.notes, "is kept" in shown.notes) == (
        verdict != "value",
        verdict == "doubt",
    )


def test_sentinels_are_gaps_in_a_homes_records_too(write, notes):
    lines = hours("time,indoor_c,outdoor_c,cooling,meter_kw,dispatched_kw", "{t},24,30,1,2,2")
    lines[2] = "2024-07-15T01:00Z,-9999,-9999,-9999,-9999,2"
    path, choices = write(lines), Choices(notes.append)
    trace = read_trace(path, choices)
    assert (set(trace.outdoor_c), set(trace.running)) == ({30}, {0, 1})
    assert set(read_power(path, choices).values) == {2}
    assert read_meter(path, choices).meter_kw[0, 2] == 2
    assert sum("no value" in note for note in notes) == 5


@pytest.mark.parametrize(
    "areas",
    [
        {"fi": records(50), "ee": records(60)},
        {"fi": records(50), "ee": [{"start": "2024-07-15T00:30Z", "value": 9}]},
        [{"area": "EE", "prices": records(60)}, {"area": "FI", "prices": records(50)}],
        {"fi": {"today": records(50), "next": records(70, 16)}, "ee": {"today": records(60)}},
    ],
)
def test_rival_lists_are_chosen_by_their_names(show, areas):
    with pytest.raises(InputError, match=r"(?i)--node with one of .*'fi"):
        show(json.dumps(areas), "prices")
    shown = show(json.dumps(areas), "prices", "--node fi")
    assert (shown.at("2024-07-15T00:00Z"), "no effect" in shown.notes) == (50, False)


def test_a_list_that_is_left_out_is_named_and_can_be_chosen(show):
    other = [{"time": f"2024-07-16T0{n}:00Z", "price": 70} for n in range(2)]
    content = json.dumps({"today": records(50), "forecast": other})
    assert "left out the lists 'forecast'" in show(content, "prices").notes
    assert set(show(content, "prices", "--node forecast").values()) == {70}


@pytest.mark.parametrize(
    "tree",
    [
        [[1721001600000, 50], [1721005200000, 51]],
        {"time": {"0": 1721001600000, "1": 1721005200000}, "price": {"0": 50, "1": 51}},
        {"homes": [{"priceInfo": {"today": records(50)}}]},
        [records(50)],
        {
            "unix_seconds": [*range(1721001600, 1721088000, 3600)],
            "types": [{"name": "Price", "data": [*range(50, 74)]}],
        },
        {"meta": {"columns": ["a"], "data": [[1, 2]]}, "rows": records(50)},
        {"rows": records(50) + records(60, 16), "mean": records(55)[:1]},
        {"2024-07-15T00:00Z": 50, "2024-07-15T01:00Z": 51},
        {"license": "CC", "unix_seconds": [1721001600, 1721005200], "price": [50, 51]},
        {"columns": ["price"], "index": [1721001600000, 1721005200000], "data": [[50], [51]]},
        [
            {"time": f"2024-07-15T0{n}:00Z", "price": {"value": 50 + n}, "tax": {"value": 9}}
            for n in (0, 1)
        ],
        [
            {"time": "2024-07-15T00:00Z/PT1H", "price": 50},
            {"time": "PT1H/2024-07-15T02:00Z", "price": 51},
        ],
        {
            "days": [
                {"date": f"2024-07-{d}", "hours": [{"hour": h, "price": 50 + h} for h in (0, 1)]}
                for d in (15, 16)
            ]
        },
    ],
)
def test_the_ways_that_json_writes_a_table(show, tree):
    shown = show(json.dumps(tree), "prices", "--timezone UTC")
    assert (shown.at("2024-07-15T00:00Z"), shown.at("2024-07-15T01:00Z")) == (50, 51)


def test_a_long_interval_holds_throughout(show):
    lines = ["period,price", "2024-07-15T00:00Z/PT16H,50", "2024-07-15T16:00Z/2024-07-16T00:00Z,90"]
    assert list(show(lines, "prices").values()) == [50] * 16 + [90] * 8
    with pytest.raises(InputError, match="too long"):
        show(["period,price", "2024-07-15T00:00Z/P999D,50"], "prices")


def test_saved_replies_of_the_feeds(show):
    def observation(hour, value, check):
        reading = {"unitCode": "wmoUnit:degC", "value": value, "qualityControl": check}
        return {"properties": {"timestamp": f"2024-07-15T0{hour}:00Z", "temperature": reading}}

    features = [observation(2, 22, "V"), observation(1, 45, "X"), observation(0, 20, "V")]
    assert list(show(json.dumps({"features": features}), "weather").values()) == [20, 22]
    now = {"current_units": {"temperature_2m": "°F"}, "utc_offset_seconds": 0}
    now["current"] = {"time": 1721001600, "temperature_2m": 86}
    assert show(json.dumps(now), "weather") == {"2024-07-15T00:00:00+00:00": 30}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["山田 太郎", "すずき はなこ", "田中 一郎"]),
        ("cp1251", ["Иванов Пётр", "Смирнова Анна", "Кузнецов Олег"]),
        ("cp1252", ["Müller", "Søren Ødegård", "Ñandú"]),
    ],
)
def test_names_come_out_of_their_encoding(write, encoding, names):
    listed = read_devices(write("\n".join(["name", *names]).encode(encoding)), 1, print)
    assert [each.name for each in listed] == names


def test_damaged_parquet_is_refused(show):
    with pytest.raises(InputError, match="cannot be read"):
        show(b"PAR1" + bytes(100), "prices")


def test_the_names_of_an_enrolment_may_have_another_heading(write, notes):
    listed = read_devices(FILES / "enrol_other_heading.csv", 1, notes.append)
    assert [each.name for each in listed] == ["P-001", "P-002", "P-003"]
    assert "'Premise ID'" in notes[0]
    path = write("Account ID,Meter ID\nA-1,M-1")
    with pytest.raises(InputError, match="--name-column with one of 'Account ID', 'Meter ID'"):
        read_devices(path, 1, print)
    assert read_devices(path, 1, print, "meter id")[0].name == "M-1"


def test_beestats_stages_add_up_and_its_mode_gives_the_sign(write):
    header = (
        "timestamp,compressor_1,compressor_2,compressor_mode,indoor_temperature,outdoor_temperature"
    )
    rows = ["2024-04-15 00:00,60,90,heat,68,41", "2024-04-15 00:05,0,300,cool,68,41"]
    trace = read_trace(write([header, *rows]), Choices(print))
    assert (trace.running.tolist(), trace.indoor_c[0]) == ([-0.5, 1], 20)


def test_of_a_long_export_the_last_days_with_runs_are_taken(write, notes):
    """Two years of ecobee's rows, which include the skipped hours, empty."""
    lines = ["Date,Time,Current Temp (F),Outdoor Temp (F),Cool Stage 1 (sec)"]
    for n in range(2 * 365 * 24):
        time = datetime(2023, 1, 1) + timedelta(hours=n)
        skipped = f"{time:%F %H}" in ("2023-03-12 02", "2024-03-10 02")
        lines.append(f"{time:%F,%T}," + (",," if skipped else f"75,90,{300 * (time.month == 8)}"))
    path, zone = write(lines), ZoneInfo("America/Chicago")
    for until, last in (None, "2024-09-01"), (date(2023, 12, 31), "2023-09-01"):
        trace = read_trace(path, Choices(notes.append, zone=zone, day=until))
        assert f"{datetime.fromtimestamp(trace.time_s[-1], zone):%F}" == last
        assert trace.time_s[-1] - trace.time_s[0] == 62 * 86_400
        assert f"to {last}. --until" in notes[-1]


@pytest.mark.parametrize(
    ("name", "flags", "right"),
    [
        ("nest.jsonl", "", {"cooling_c_per_h": 6}),
        ("beestat.csv", f"--unit F {CHICAGO}", {"heating_c_per_h": 6, "cooling_c_per_h": 4}),
        ("trace_four_months.csv", "", {"cooling_c_per_h": 5}),
    ],
)
def test_a_house_is_learned_from_a_thermostats_export(thermoflock, name, flags, right):
    house = json.loads(thermoflock("learn", FILES / name, "--json", *flags.split()).stdout)["house"]
    assert {key: house[key] for key in right} == pytest.approx(right, rel=0.1)
