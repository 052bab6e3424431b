"""`import thermoflock`, as its manual shows it."""

import inspect
import json
import re

import numpy as np
import pytest
import thermoflock as tf

from hil.cli.simulate import simulate as command
from tests.promises.versions import ROOT

DAY, HOMES = tf.synthetic_day(), tf.draw_homes(50)


@pytest.fixture
def samples(tmp_path, monkeypatch, thermoflock):
    monkeypatch.chdir(tmp_path)
    thermoflock("samples")
    return "--prices", "samples/prices.csv", "--weather", "samples/weather.csv"


@pytest.mark.long
@pytest.mark.long
def test_the_manuals_example_runs_and_agrees_with_the_command(samples, thermoflock, tmp_path):
    manual, names = (ROOT / "docs/notebook.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert all(f"`{name}" in manual for name in tf.__all__)

    same = "--day", "2025-07-15", "--homes", 300, "--houses", "two-node", "--json"
    done = thermoflock(
        "simulate", "track", *samples, *same, "--objective", "total", "--out", "same"
    )
    assert {"version": 1, "events": []} | names["run"].figures == json.loads(done.stdout)
    assert (tmp_path / "out/track/fleet.csv").read_text() == (
        tmp_path / "same/fleet.csv"
    ).read_text()
    assert names["plan"].cost == json.loads(thermoflock("plan", *samples, *same).stdout)["cost"]
    assert names["score"].total == pytest.approx(names["regulated"].figures["score"])
    assert "exists already" in thermoflock("samples", status=2).stderr


def test_events_and_a_frugal_epsilon_are_as_in_the_command(samples, thermoflock):
    day = tf.read_conditions("samples/prices.csv", "samples/weather.csv", "2025-07-15")
    options = {"start": "13:00", "hours": 3, "round_s": 60, "epsilon": "auto", "seed": 2}
    options |= {"event": "15:00-16:00", "shed_kw": 30, "notice_h": 1, "control_share": 0.2}
    run = tf.simulate("track", tf.draw_homes(300, seed=2), day, **options)
    (event,) = run.events
    assert (event["start"], event["ordered_kw"]) == ("2025-07-15T15:00:00-05:00", 30)
    assert run.figures["epsilon_per_round"] < 1

    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    same = "--day", "2025-07-15", "--homes", 300, "--json", "--out", "same"
    done = thermoflock("simulate", "track", *samples, *same, *flags)
    assert {"version": 1, "events": run.events} | run.figures == json.loads(done.stdout)


def test_a_plan_to_heat_is_as_in_the_command(samples, thermoflock, tmp_path):
    hours = (f"2025-07-{12 + hour // 24}T{hour % 24:02}:00-05:00,0\n" for hour in range(5 * 24))
    (tmp_path / "samples/weather.csv").write_text("time,temperature_c\n" + "".join(hours))
    day = tf.read_conditions("samples/prices.csv", "samples/weather.csv", "2025-07-15")
    heated = tf.plan(HOMES, day, mode="heat")
    assert heated.energy_kwh > 1 > tf.plan(HOMES, day).energy_kwh
    same = "--day", "2025-07-15", "--homes", 50, "--mode", "heat", "--json"
    assert heated.cost == json.loads(thermoflock("plan", *samples, *same).stdout)["cost"]


def test_help_lists_the_options_under_the_commands_names():
    named = set(inspect.signature(tf.simulate).parameters) - {"conditions", "options"}
    assert {"event", "shed_kw", "hours", "seed"} < named <= {each.name for each in command.params}


def test_numpys_numbers_serve_as_settings():
    run = tf.simulate("market", HOMES, DAY, hours=np.float32(0.5), cap_kw=np.int64(90))
    assert len(run.columns["time"]) == len(run.columns["power_kw"]) == 180
    assert run.figures["share_of_periods_under_cap"] > 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tf.simulate("dance", HOMES, DAY), "program: .*'track'"),
        (lambda: tf.simulate("market", HOMES, DAY), "needs cap_kw"),
        (lambda: tf.simulate("market", HOMES, DAY, cap_kw=-1), "cap_kw: give 0 or more"),
        (lambda: tf.simulate("track", HOMES, DAY, cap_kw=1), "no use for cap_kw"),
        (lambda: tf.simulate("price", HOMES, DAY, capacity_kw=1), "needs signal"),
        (lambda: tf.simulate("track", HOMES, DAY, start="noon"), "start:"),
        (lambda: tf.simulate("track", HOMES, DAY, epsilon=np.nan), "epsilon:"),
        (lambda: tf.simulate("track", HOMES, DAY, forecast="good"), "perfect, yesterday"),
        (lambda: tf.simulate("track", HOMES, DAY, mode="dry"), "mode: .*'auto'"),
        (lambda: tf.simulate("track", HOMES, DAY, shed_kw=5), "shed_kw.* need an event"),
        (lambda: tf.simulate("track", HOMES, DAY, event=["3pm"]), "as in 15:00-18:00"),
        (lambda: tf.simulate("track", HOMES, DAY, event="15:00-18:00", shed_kw=0), "shed_kw:"),
        (lambda: tf.plan(HOMES, DAY, mode="auto"), "mode: .*'heat'"),
        (lambda: tf.plan(HOMES, DAY, mode="heat", ideal=True), "cannot heat"),
        (lambda: tf.draw_homes(0), "count:"),
        (lambda: tf.draw_homes(5, "igloo"), "houses: .*two-node"),
        (lambda: tf.read_conditions("p.csv", "w.csv", "15 July"), "day:"),
        (lambda: tf.score([1, 2], [1]), "same length"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(tf.InputError, match=words):
        call()
