"""Synthetic price and weather files in Chicago's time, and a way to run a command on them."""

import json
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from click.testing import CliRunner

CHICAGO = ZoneInfo("America/Chicago")
OUTDOOR_C = 32.0


def midnight_s(day, days_later=0):
    later = date.fromisoformat(day) + timedelta(days_later)
    return int(datetime.combine(later, time(), CHICAGO).timestamp())


def stamp(time_s):
    return datetime.fromtimestamp(time_s, CHICAGO).isoformat()


def write_market(folder, day, minutes=60, days=1):
    """The flags that name the files, and each interval's price. No two prices are the same."""
    time_s = np.arange(midnight_s(day), midnight_s(day, days), 60 * minutes)
    hour = (time_s - time_s[0]) / 3600 % 24
    prices = 30 + 200 * np.exp(-((hour - 16) ** 2) / 4)
    prices = np.round(prices + np.random.default_rng(0).uniform(0, 10, len(hour)), 4)
    rows = [f"{stamp(at)},{price:.4f}" for at, price in zip(time_s, prices, strict=True)]
    (folder / "prices.csv").write_text("\n".join(["time,price", *rows]))
    hours = range(midnight_s(day, -3), midnight_s(day, days + 1), 3600)
    rows = [f"{stamp(at)},{OUTDOOR_C}" for at in hours]
    (folder / "weather.csv").write_text("\n".join(["time,temperature_c", *rows]))
    files = ["--prices", folder / "prices.csv", "--weather", folder / "weather.csv"]
    return [*files, "--day", day, "--timezone", "America/Chicago"], prices


def invoke(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def answer(command, *arguments):
    result = invoke(command, *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
