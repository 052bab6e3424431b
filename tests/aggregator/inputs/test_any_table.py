"""One series in random layouts reads back the same, or is refused with advice that then works."""

import csv
import gzip
import io
import json
import random
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from aggregator.errors import InputError

HOUR = timedelta(hours=1)
UNITS = {
    "Price": 1, "LMP ($/MWh)": 1, "price_eur_per_kwh": 1000, "Price (p/kWh)": 10,
    "Price (cents per kWh)": 10, "Preis [ct/kWh]": 10, "Tarif": 1,
}  # fmt: skip
TEMPERATURES = "Temp (°{0})", "temperature_{1}", "Air temperature [{2}]", "temperature", "Luft"
WORDS = {"C": "Celsius", "F": "Fahrenheit", "K": "kelvin"}
FORMATS = "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d:%H%M", "%Y%m%d%H"


def times_of(draw, starts, zone, moments=False):
    """Headings, and the cells of each interval."""
    how = draw.choice(["offsets", "utc", "local", "standard", "both", "hour ending", "unnamed"])
    ends, form = draw.random() < 0.5 and not moments, draw.choice(FORMATS)
    name = draw.choice(["Interval Ending", "period_end"] if ends else ["time", "Interval Start"])
    at = [start + ends * HOUR for start in starts]
    utc, local = [f"{t:{form}}" for t in at], [f"{t.astimezone(zone):{form}}" for t in at]
    if how == "hour ending" and len(starts) == 48 and not moments:
        days = [start.astimezone(zone) for start in starts]
        return ["Date", "Hour Ending"], [[f"{t:%F}", t.hour + 1] for t in days]
    if how == "unnamed":
        return ["Wann"], [[start.astimezone(zone).isoformat()] for start in starts]
    if how == "both" and ":" in form:
        return [f"{name} local", f"{name} UTC"], list(map(list, zip(local, utc, strict=True)))
    if how == "standard":
        winter = datetime(2024, 1, 1, tzinfo=zone).utcoffset()
        return [f"{name} (standard time)"], [[f"{t + winter:{form}}"] for t in at]
    if how == "utc":
        return [name + draw.choice([" (UTC)", "_gmt", " UTC"])], [[each] for each in utc]
    if how == "local":
        return [name], [[each] for each in local]
    return [name], [[t.astimezone(zone).isoformat()] for t in at]


def saved(draw, header, body):
    if draw.random() < 0.1:
        return json.dumps({"data": [dict(zip(header, row, strict=True)) for row in body]}).encode()
    separator, text = draw.choice(",;\t|"), io.StringIO()
    if separator == ";":
        body = [[str(c).replace(".", ",") if isinstance(c, float) else c for c in r] for r in body]
    title = [["Prices of a market"], []] * draw.randrange(2)
    footer = [[], ["Source: invented"]] * draw.randrange(2)
    quoting = draw.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows([*title, header, *body, *footer])
    content = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content) if draw.random() < 0.2 else content


def two_days(draw):
    name, day = draw.choice(
        [("America/Chicago", (7, 15)), ("America/Chicago", (11, 3)),
         ("America/Chicago", (3, 10)),
         ("Europe/Paris", (10, 27)), ("Europe/Paris", (3, 31)), ("Asia/Tokyo", (1, 20))]
    )  # fmt: skip
    zone = ZoneInfo(name)
    midnight = datetime(2024, *day, tzinfo=zone)
    first, end = (each.astimezone(UTC) for each in (midnight, midnight + timedelta(days=2)))
    starts = [first + n * HOUR for n in range((end - first) // HOUR)]
    return name, zone, starts


def following_advice(show, kind, content, answers):
    flags, story = "", []
    while True:
        try:
            return show(content, kind, flags)
        except InputError as refusal:
            story.append(str(refusal))
            advised = [each for each in re.findall(r"--[a-z-]+", story[-1]) if each in answers]
            assert advised, story
            flags += f" {advised[0]} {answers.pop(advised[0])}"


@pytest.mark.parametrize("seed", range(8))
def test_a_series_reads_back_the_same_from_any_layout(show, seed):
    draw = random.Random(seed)
    for _ in range(40):
        name, zone, starts = two_days(draw)
        prices = [draw.randrange(-2000, 30_000) / 100 for _ in starts]
        header, times = times_of(draw, starts, zone)
        value, factor = draw.choice(list(UNITS.items()))
        answers = {
            "--timezone": name, "--node": "ELM", "--time-column": header[-1].replace(" ", ""),
            "--value-column": value.replace(" ", ""), "--date-order": "mdy",
        }  # fmt: skip
        cells = [round(price / factor, 5) for price in prices]
        shape = draw.choice(["one node", "rows", "columns"])
        if shape == "columns" and factor == 1:
            header += ["OAK", "ELM"]
            body = [[*time, 7.5, cell] for time, cell in zip(times, cells, strict=True)]
        elif shape == "rows":
            header += [draw.choice(["node", "Gebiet", "Bidding Zone"]), value]
            body = [
                [*time, *each]
                for time, cell in zip(times, cells, strict=True)
                for each in (("OAK", 7.5), ("ELM", cell))
            ]
        elif header == ["Date", "Hour Ending"] and factor == 1:
            header = ["Date", *(f"HE{n + 1}" for n in range(24))]
            body = [[times[at][0], *cells[at : at + 24]] for at in (0, 24)]
        else:
            header += [value]
            body = [[*time, cell] for time, cell in zip(times, cells, strict=True)]
        shown = following_advice(show, "prices", saved(draw, header, body), answers)
        assert list(map(datetime.fromisoformat, shown)) == starts, (header, body[0])
        assert list(shown.values()) == pytest.approx(prices), (header, body[0])


@pytest.mark.parametrize("seed", range(4))
def test_so_does_weather(show, seed):
    draw = random.Random(seed)
    for _ in range(40):
        name, zone, starts = two_days(draw)
        air_c = [draw.randrange(-200, 400) / 10 for _ in starts]
        header, times = times_of(draw, starts, zone, moments=True)
        unit = draw.choice("CFK")
        said = draw.choice(TEMPERATURES).format(unit, unit.lower(), WORDS[unit])
        cells = [round({"C": c, "F": 32 + 1.8 * c, "K": c + 273.15}[unit], 5) for c in air_c]
        answers = {
            "--timezone": name, "--node": "ELM", "--time-column": header[-1].replace(" ", ""),
            "--value-column": said.replace(" ", ""), "--date-order": "mdy", "--unit": unit,
        }  # fmt: skip
        places = draw.choice([["ELM"], ["OAK", "ELM"]])
        header += [draw.choice(["station", "Ort"]), "humidity", said]
        body = [
            [*time, place, 55, cell + (place == "OAK")]
            for time, cell in zip(times, cells, strict=True)
            for place in places
        ]
        shown = following_advice(show, "weather", saved(draw, header, body), answers)
        assert list(map(datetime.fromisoformat, shown)) == starts, (header, body[0])
        assert list(shown.values()) == pytest.approx(air_c), (header, body[0])
