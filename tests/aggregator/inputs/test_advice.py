"""Wherever a file is given, its refusal names an option that exists there, and that then works."""

import re
from datetime import UTC, datetime, timedelta

import click
import numpy as np
import pytest
from click.testing import CliRunner

from aggregator.cli.inputs import input_options
from aggregator.errors import InputError
from aggregator.service.config import Config, Inputs
from aggregator.service.feeds.stored import Feeds

DAY = datetime(2024, 3, 4, tzinfo=UTC)
HOURS_S = DAY.timestamp() + 3600 * np.arange(24)


def table(header, row):
    hours = ((n, DAY + timedelta(hours=n)) for n in range(24))
    return "\n".join([header, *(row.format(t=t, v=20 + n, f=68 + 1.8 * n) for n, t in hours)])


def either(header, row, **answers):
    """A case for prices and for weather."""
    return [
        (kind, table(header.format(heading), row), answers)
        for kind, heading in (("prices", "price"), ("weather", "temperature_c"))
    ]


_LATE = "\n".join(f"{DAY - timedelta(hours=n):%FT%TZ},a,7" for n in range(300, 0, -1))
CASES = [
    *either("time,node,{}", "{t},OAK,7\n{t},ELM,{v}", node="ELM"),
    *either("time,Gebiet,{}", "{t},OAK,7\n{t},ELM,{v}", node="ELM"),
    *either("time,{}", "{t:%d/%m/%Y %H:%M}Z,{v}", date_order="dmy"),
    ("prices", table("time,node,run,price", "{t},OAK,a,7\n{t},OAK,b,{v}"), {"only": "run=b"}),
    ("weather", table("time,station,run,temp_c", "{t},A,a,7\n{t},A,b,{v}"), {"only": "run=b"}),
    *either("time_utc,time_local,{}", "{t:%F %T},2024-03-04 00:00:00,{v}", time_column="time_utc"),
    # The rows that differ lie below those by which a layout is judged.
    *either("time,run,{}\n" + _LATE, "{t},a,7\n{t},b,{v}", only="run=b"),
    ("prices", table("time,tag,netto,brutto", "{t},x,7,{v}"), {"value_column": "brutto"}),
    ("weather", table("time,tag,a_c,b_c", "{t},x,7,{v}"), {"value_column": "b_c"}),
    ("weather", table("time,temperature", "{t},{f}"), {"unit": "F"}),
    ("weather", table("time,temperature", "{t:%F %T},{v}"), {"timezone": "UTC", "unit": "C"}),
]


class Inspect:
    option = r"--[a-z-]+"

    def __init__(self, show, write):
        self.show, self.write = show, write

    def read(self, kind, content, options):
        flags = " ".join(f"{name} {value}" for name, value in options.items())
        return [self.show(content, kind, flags).at(f"{DAY:%F}T{n:02}:00Z") for n in range(24)]


class Run(Inspect):
    def read(self, kind, content, options):
        files = {"prices": table("time,price", "{t},1"), "weather": table("time,temp_c", "{t},1")}
        words, found = ["--day", f"{DAY:%F}", *(w for pair in options.items() for w in pair)], []
        for name, text in (files | {kind: content}).items():
            words += f"--{name}", str(self.write(text, name))

        @click.command()
        @input_options(required=True)
        def command(inputs):
            day = inputs.conditions()
            found.extend(
                (day.price_per_mwh if kind == "prices" else day.weather.outdoor_c).at(HOURS_S)
            )

        done = CliRunner().invoke(command, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return found


class Configuration(Inspect):
    option = r"inputs\.[a-z_]*[a-z]"

    def arguments(self, options):
        return [Inputs(**{name.removeprefix("inputs."): value for name, value in options.items()})]

    def read(self, kind, content, options):
        feeds = Feeds(None, Config(version=1, timezone="UTC"), None)
        kind = kind.replace("weather", "forecast")
        read = feeds.read(kind, self.write(content), *self.arguments(options))
        return next(iter(read.series.values())).at(HOURS_S)


class Upload(Configuration):
    option = r"`[a-z_]+`"

    def arguments(self, options):
        return Inputs(), {name.strip("`"): value for name, value in options.items()}


def key_of(option):
    key = re.sub(
        r"^(inputs\.)?(weather_|price_(?=timezone))?", "", option.strip("-`").replace("-", "_")
    )
    return key.replace("station", "node")


@pytest.mark.parametrize("place", [Inspect, Run, Configuration, Upload])
@pytest.mark.parametrize(("kind", "content", "answers"), CASES, ids=range(len(CASES)))
def test_following_the_advice_gives_the_right_values(show, write, place, kind, content, answers):
    options, left = {}, dict(answers)
    while left:
        with pytest.raises(InputError) as refusal:
            place(show, write).read(kind, content, options)
        named = re.findall(place.option, str(refusal.value))
        option = next((each for each in named if key_of(each) in left), None)
        assert option, refusal.value
        options[option] = left.pop(key_of(option))
    assert list(place(show, write).read(kind, content, options)) == pytest.approx(range(20, 44))


@pytest.mark.parametrize("kind", ["prices", "weather"])
def test_a_node_that_is_not_in_a_file_of_one_node_is_an_error(show, kind):
    heading = {"prices": "price", "weather": "temperature_c"}[kind]
    named = table(f"time,Gebiet,{heading}", "{t},OAK,{v}")
    with pytest.raises(InputError, match=r"no node 'ELM'.*--node with one of 'OAK'"):
        show(named, kind, "--node ELM")
    assert len(show(named, kind, "--node OAK")) == 24
    unnamed = table(f"time,status,{heading}", "{t},final,{v}")
    assert "--node has no effect" in show(unnamed, kind, "--node ELM").notes
