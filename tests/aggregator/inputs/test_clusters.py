from pathlib import Path

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.inputs.clusters import read_clusters

EXAMPLE = (Path(__file__).parents[3] / "docs" / "clusters.toml").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_example_is_read_into_steps_and_levels(write, encoding):
    text = EXAMPLE.replace("pool pumps", "pompes à eau").replace("\n", "\r\n")
    portfolio = read_clusters(write(text.encode(encoding)))
    dishes, laundry, pumps, vehicles, batteries = portfolio.clusters
    assert portfolio.steps_per_hour == 2
    assert (dishes.slack, dishes.expected.shape, dishes.expected.sum()) == (12, (64, 1), 2000)
    assert np.array(laundry.pulses_kw).tolist() == [[0.9, 0.3], [2.5, 2.0]]
    assert (pumps.start_levels, pumps.needed, pumps.deadline) == ((4, 0), 12, 44)
    assert pumps.expected[11:15].tolist() == [[0, 0], [125, 125], [125, 125], [0, 0]]
    assert (vehicles.level_kw, vehicles.most_up, vehicles.most_down) == (7, 1, 1)
    assert (vehicles.start_levels, vehicles.needed, vehicles.full) == ((4, 6, 8), 10, 12)
    assert (batteries.width, batteries.deadline) == (5 * 5, 64)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version = 1"),
        ("version = 1", "", "version = 1"),
        ("hours = 32", "hours = ", "not TOML.*line 4"),
        ("step_minutes = 30", "step_minutes = 7", "'step_minutes' is wrong"),
        ("slack_h = 6", "slack = 6", "line 6, cluster 'dishwashers': 'slack' is unknown"),
        ("slack_h = 6", "", "'slack_h' is missing"),
        ("slack_h = 6", "slack_h = nan", "finite"),
        ("slack_h = 6", "slack_h = true", "'slack_h' is wrong"),
        ("slack_h = 6", "slack_h = 0.7", "not a whole number of 30-minute steps. Give 0.5"),
        ("slack_h = 6", "slack_h = 10.5", "need until hour 32.5.*raise hours"),
        ('"chained"', '"chain"', "line 13.*Give one of"),
        ("[1.2, 0.2, 0.9]", "[1.2, -1]", "'pulse_kw' is wrong"),
        ("deadline_h = 22", "deadline_h = 12", "need until hour 12.5.*raise deadline_h"),
        ("deadline_h = 31", "deadline_h = 33", "past the file's 32 hours"),
        ("needed_kwh = 35", "needed_kwh = 49", "over capacity_kwh"),
        ("\ncharge_kw = 7", "\ncharge_kw = 3", "charge_kw = 3 is not a whole number"),
        ("level_kwh = 2.5", "level_kwh = 0.01", "1,000 levels"),
        ("level_kwh = 2.5", "level_kwh = 0.25", "decisions, and the limit"),
        ("= [100]", "= [0]", "none arrive"),
        ("= [100]", "= [2e6]", "at most 2,000,000"),
        pytest.param("# A", "#" * 2**20, "over 1 MiB", id="large"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_remedy(write, old, new, message):
    assert old in EXAMPLE
    with pytest.raises(InputError, match=f"own.toml.*{message}"):
        read_clusters(write(EXAMPLE.replace(old, new), "own.toml"))
