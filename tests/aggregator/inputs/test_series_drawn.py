"""One series, written in drawn layouts, units, zones and encodings across a clock change."""

import csv
import io
import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from aggregator.errors import InputError
from aggregator.inputs.prices import read_prices
from aggregator.inputs.tables.choices import Choices, Naming

CHANGES = {
    "America/Chicago": ("2024-03-10", "2024-11-03"),
    "Europe/Madrid": ("2024-03-31", "2024-10-27"),
    "Europe/London": ("2024-03-31", "2024-10-27"),
    "Australia/Adelaide": ("2024-10-06", "2024-04-07"),
    "Asia/Tokyo": ("2024-03-31", "2024-10-27"),
}
UNITS = {"EUR/MWh": 1, "$/kWh": 1000, "ct/kWh": 10, "pence per kWh": 10}
NAMES = {
    "utf-8": "price",
    "utf-8-sig": "Preis für Strom",
    "utf-16": "价格",
    "cp1252": "Prix de l'énergie",
    "cp932": "システムプライス",
    "cp1251": "Цена",
    "cp1250": "Cena energii ogółem",
}


def elapsed_h(time):
    return (time.timestamp() - time.replace(hour=0, minute=0, fold=0).timestamp()) / 3600


def ended(time, step):
    return (time.astimezone(UTC) + step).astimezone(time.tzinfo)


# Each gives a row's cells of time, from its start and its length.
LAYOUTS = {
    "offsets": lambda t, step: {"time": t.isoformat()},
    "a second late": lambda t, step: {"time": t.replace(second=1).isoformat()},
    "last second": lambda t, step: {"time": ended(t, step - timedelta(seconds=1)).isoformat()},
    "unix": lambda t, step: {"timestamp": int(t.timestamp())},
    "interval": lambda t, step: {"period": f"{t.isoformat()}/PT{step.seconds // 60}M"},
    "clock": lambda t, step: {"time": f"{t:%F %R}"},
    "ends": lambda t, step: {"interval end": f"{ended(t, step):%F %R}"},
    "fold": lambda t, step: {"time": f"{t:%F %R}", "fold": t.fold},
    "summer flag": lambda t, step: {"date": f"{t:%F}", "time": f"{t:%R}", "DST": bool(t.dst())},
    "hour ending": lambda t, step: {"date": f"{t:%F}", "HE": t.hour + 1, "Repeated": "NY"[t.fold]},
    "counted": lambda t, step: {"date": f"{t:%d.%m.%Y}", "hour": round(elapsed_h(t)) + 1},
    "ranges": lambda t, step: {
        "date": f"{t:%F}",
        "hours": f"{(h := elapsed_h(t)):02.0f}-{h + 1:02.0f}",
    },
}
HOURLY = "hour ending", "counted", "ranges"
ORDERS = {
    "forwards": lambda rng, rows: rows,
    "backwards": lambda rng, rows: rows[::-1],
    "shuffled": lambda rng, rows: rng.sample(rows, len(rows)),
}
ORDERED = "clock", "ends"


def written(rng, rows, order, name, unit, encoding):
    """The file's bytes. The unit goes into the heading, a column, or a title or parent."""
    form = rng.choice(["csv", "csv", "json", "lists", "lines", "parquet"])
    place = rng.choice(["heading", "column"] + ["above"] * (form in ("csv", "json", "lists")))
    if place == "heading":
        rows = [{f"{k} ({unit})" if k == name else k: v for k, v in row.items()} for row in rows]
    elif place == "column":
        rows = [row | {"unit": unit} for row in rows]
    above = {"unit": unit} if place == "above" else {}
    early, late, rows = (ORDERS[order](rng, part) for part in (rows[:20], rows[20:], rows))
    if form == "parquet":
        pl.DataFrame(rows).write_parquet(packed := io.BytesIO())
        return packed.getvalue()
    if form == "csv":
        text = io.StringIO(f"Prices in {unit}\r\n" * bool(above))
        text.seek(0, io.SEEK_END)
        writer = csv.DictWriter(text, list(rows[0]), delimiter=rng.choice(",;\t"))
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue().encode(encoding)
    trees = {
        "json": [above | {"data": {"rows": rows}}],
        "lists": [above | {"earlier": early, "later": late}],
        "lines": rows,
    }
    return "\n".join(json.dumps(tree, ensure_ascii=False) for tree in trees[form]).encode(encoding)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("change", [0, 1], ids=["spring", "autumn"])
def test_it_reads_back_the_same_or_is_refused_with_the_cause(write, layout, change):
    for seed in range(15):
        rng = random.Random(f"{layout} {change} {seed}")
        zone, unit, encoding = (rng.choice(list(each)) for each in (CHANGES, UNITS, NAMES))
        step = timedelta(minutes=60 if layout in HOURLY else rng.choice([15, 30, 60]))
        day = datetime.fromisoformat(CHANGES[zone][change]).replace(tzinfo=ZoneInfo(zone))
        start_s, end_s = ((day + timedelta(days)).timestamp() for days in (-1, 2))
        series = {
            at_s: rng.randrange(-2000, 90_000) / 100
            for at_s in range(int(start_s), int(end_s), step.seconds)
        }
        rows = [
            LAYOUTS[layout](datetime.fromtimestamp(at_s, day.tzinfo), step)
            | {NAMES[encoding]: f"{price / UNITS[unit]:.5f}"}
            for at_s, price in series.items()
        ]
        order = rng.choice(list(ORDERS))
        path = write(written(rng, rows, order, NAMES[encoding], unit, encoding))
        choices = Choices(print, zone=day.tzinfo, naming=Naming(value_column=NAMES[encoding]))
        if order == "shuffled" and layout in ORDERED and change and zone != "Asia/Tokyo":
            with pytest.raises(InputError, match="came twice as the clocks went back"):
                read_prices(path, choices)
            continue
        found = read_prices(path, choices).per_mwh
        assert dict(zip(found.time_s, found.values, strict=True)) == pytest.approx(series), seed
