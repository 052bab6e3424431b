"""`import thermoflock`, as its manual shows it."""

import json
import re

import numpy as np
import pytest
import thermoflock as tf

from tests.promises.versions import ROOT

DAY, HOMES = tf.synthetic_day(), tf.draw_homes(50)


@pytest.fixture
def samples(tmp_path, monkeypatch, thermoflock):
    monkeypatch.chdir(tmp_path)
    thermoflock("samples")
    return "--prices", "samples/prices.csv", "--weather", "samples/weather.csv"


@pytest.mark.long
def test_the_manuals_example_runs_and_agrees_with_the_command(samples, thermoflock, tmp_path):
    manual, names = (ROOT / "docs/notebook.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert all(f"`{name}" in manual for name in tf.__all__)

    same = "--day", "2025-07-15", "--homes", 300, "--houses", "two-node", "--json"
    done = thermoflock("simulate", "track", *samples, *same, "--out", "same")
    assert {"version": 1, "events": []} | names["run"].figures == json.loads(done.stdout)
    assert (tmp_path / "out/track/fleet.csv").read_text() == (
        tmp_path / "same/fleet.csv"
    ).read_text()
    assert names["plan"].cost == json.loads(thermoflock("plan", *samples, *same).stdout)["cost"]
    assert names["score"].total == pytest.approx(names["regulated"].figures["score"])
    assert "exists already" in thermoflock("samples", status=2).stderr


def test_numpys_numbers_serve_as_settings():
    run = tf.simulate("market", HOMES, DAY, hours=np.float32(0.5), cap_kw=np.int64(90))
    assert len(run.columns["time"]) == len(run.columns["power_kw"]) == 180
    assert run.figures["share_of_periods_under_cap"] > 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tf.simulate("dance", HOMES, DAY), "program: .*'track'"),
        (lambda: tf.simulate("market", HOMES, DAY), "needs cap_kw"),
        (lambda: tf.simulate("market", HOMES, DAY, cap_kw=-1), "cap_kw: .*greater"),
        (lambda: tf.simulate("track", HOMES, DAY, cap_kw=1), "no use for cap_kw"),
        (lambda: tf.simulate("price", HOMES, DAY, capacity_kw=1), "needs signal"),
        (lambda: tf.simulate("track", HOMES, DAY, start="noon"), "start:"),
        (lambda: tf.simulate("track", HOMES, DAY, epsilon=np.nan), "epsilon:"),
        (lambda: tf.simulate("track", HOMES, DAY, forecast="good"), "perfect, yesterday"),
        (lambda: tf.draw_homes(0), "count:"),
        (lambda: tf.draw_homes(5, "igloo"), "houses: .*two-node"),
        (lambda: tf.read_conditions("p.csv", "w.csv", "15 July"), "day:"),
        (lambda: tf.score([1, 2], [1]), "same length"),
    ],
)
def test_a_bad_argument_is_named(call, words):
    with pytest.raises(tf.InputError, match=words):
        call()
