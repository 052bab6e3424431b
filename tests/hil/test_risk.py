from types import SimpleNamespace

import numpy as np
import pytest

from aggregator.errors import InputError
from hil.cli.risk import risk
from hil.cli.simulate import simulate
from hil.risk import OffsetRecorder, inflexible_share, spread
from tests.synthetic_market import answer, invoke, write_market


def test_xi_is_the_share_of_steered_time_near_either_limit():
    bench = SimpleNamespace(plant=None, run=lambda *_: None)
    recorder = OffsetRecorder(bench, start_s=100)
    rounds = (
        (0, 30, (2, 0)),
        (100, 1, (-2, 0)),
        (110, 2, (1.95, 0)),
        (130, 3, (1.8, 2)),
        (160, 4, ()),
    )
    for time_s, steps, values in rounds:
        recorder.run(time_s, np.zeros((steps, 2)), SimpleNamespace(values=values))
    assert inflexible_share(np.array(recorder.offsets)) == pytest.approx(0.3)


def test_the_spread_leaves_out_days_without_the_figure():
    expected = {"mean": 50, "min": 0, "p5": 5, "median": 50, "p95": 95, "max": 100}
    assert spread([None, *range(101)]) == pytest.approx(expected)
    assert spread([None]) == dict.fromkeys(expected)


@pytest.mark.long
def test_each_day_is_the_run_that_simulate_gives_even_after_a_clock_change(tmp_path):
    inputs, _ = write_market(tmp_path, "2025-03-09", days=2)
    found = answer(risk, *inputs, "--homes", 100, "--days", 2, "--plot", tmp_path / "risk.svg")
    second = [*inputs, "--day", "2025-03-10", "--homes", 100]
    alone = answer(simulate, "track", *second, "--out", tmp_path)
    assert [day["day"] for day in found["days"]] == ["2025-03-09", "2025-03-10"]
    for name in "cost", "baseline_cost", "tracking_error":
        assert found["days"][1][name] == pytest.approx(alone[name])
    assert found["saving"]["mean"] == pytest.approx(
        found["baseline_cost"]["mean"] - found["cost"]["mean"]
    )
    assert "Tracking error" in (tmp_path / "risk.svg").read_text()


def test_a_fleet_too_small_to_be_steered_is_refused(tmp_path):
    with pytest.raises(InputError, match="not one cohort"):
        invoke(risk, *write_market(tmp_path, "2025-07-15")[0], "--homes", 2, "--days", 1)
