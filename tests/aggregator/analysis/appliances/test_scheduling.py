import numpy as np
import pytest

from aggregator.analysis.appliances.batteries import Batteries
from aggregator.analysis.appliances.cooling import cooling_clusters
from aggregator.analysis.appliances.portfolio import Portfolio, compare, vehicles
from aggregator.analysis.appliances.scheduling import earliest_deadline, model_predictive, serve_day
from aggregator.analysis.appliances.settlement import Market, sample_arrivals
from aggregator.analysis.appliances.tasks import Tasks
from hil.benchmarks.appliances import measure
from hil.synthetic_day import synthetic_day
from tests.aggregator.analysis.desk_cases import paper_home, steady_day

both_schedulers = pytest.mark.parametrize("scheduler", [model_predictive, earliest_deadline])


def early(count, columns=1):
    """Arrivals in the first four of twelve steps."""
    return np.repeat([count, 0.0, 0.0], 4)[:, None].repeat(columns, axis=1)


def serve(clusters, arrivals, bought_kw, scheduler):
    market, random = Market(np.full(len(bought_kw), 40.0), 1), np.random.default_rng(0)
    return serve_day(clusters, arrivals, market, np.array(bought_kw, float), scheduler, random)


@both_schedulers
@pytest.mark.parametrize("count", [1, 300])
def test_every_appliance_gets_its_energy_in_time_whatever_was_bought(scheduler, count):
    clusters = [
        Tasks(early(count), (np.array([1.0, 0.5]), np.array([3.0, 2.0])), slack=3),
        Batteries(early(count), (0,), 3, 2.0, most_up=1, most_down=0, needed=3, deadline=9),
        Batteries(early(count, 2), (1, 2), 4, 1.0, most_up=2, most_down=1, needed=4, deadline=7),
    ]
    random = np.random.default_rng(count)
    arrivals = sample_arrivals(clusters, random)
    served = serve(clusters, arrivals, random.uniform(0, 12 * count, 12), scheduler)
    needed_kwh = 6.5 * arrivals[0].sum() + 6 * arrivals[1].sum() + (arrivals[2] @ [3, 2]).sum()
    assert served.late == 0
    assert served.load_kw.sum() == pytest.approx(needed_kwh)


def test_appliances_that_are_never_served_count_as_late():
    def idle(known, market, purchase_kw):
        tasks, pumps = known
        return [np.zeros(tasks.cluster.width), np.equal(*pumps.cluster.moves) * 1.0]

    clusters = [Tasks(early(2), (np.ones(1),), 1), Batteries(early(3), (0,), 1, 1, 1, 0, 1, 9)]
    assert serve(clusters, [early(2), early(3)], np.zeros(12), idle).late == 8 + 12


def test_earliest_deadline_serves_the_urgent_cluster_first():
    now = np.eye(4)[:, :1]
    patient, urgent = Tasks(10 * now, (np.ones(1),), 3), Tasks(10 * now, (np.ones(1),), 1)
    served = serve([patient, urgent], [10 * now, 10 * now], [10, 0, 0, 10], earliest_deadline)
    assert served.load_kw.tolist() == [10, 0, 0, 10]


def test_only_the_model_sees_that_a_long_task_would_run_into_an_unbought_hour():
    now = np.eye(5)[:, :1]
    clusters, bought_kw = (
        [Tasks(now, (np.ones(2),), 2), Tasks(now, (np.ones(1),), 4)],
        [1, 0, 1, 1, 0],
    )
    assert serve(clusters, [now, now], bought_kw, model_predictive).load_kw.tolist() == bought_kw
    assert serve(clusters, [now, now], bought_kw, earliest_deadline).load_kw[1] == 1


def test_a_scheduler_is_not_shown_arrivals_that_are_still_to_come():
    seen = []

    def watching(known, market, purchase_kw):
        seen.append(known[0].arrivals[:4, 0].tolist())
        return earliest_deadline(known, market, purchase_kw)

    serve([Tasks(early(2), (np.ones(1),), 1)], [early(7)], np.zeros(12), watching)
    assert seen[:2] == [[7, 2, 2, 2], [7, 7, 2, 2]]


def test_the_papers_vehicles_give_its_two_findings():
    portfolio = vehicles(40_000)
    market = portfolio.market(synthetic_day())
    assert (len(portfolio.clusters), len(market.price_per_mwh)) == (15, 32)
    days = [compare(portfolio, market, samples=10, seed=seed).runs for seed in range(3)]
    missed_kwh = {
        name: np.mean([np.abs(day[name].load_kw - day[name].purchase_kw).sum() for day in days])
        for name in days[0]
    }
    assert missed_kwh["cluster_mpc"] < missed_kwh["tank_mpc"] / 10
    assert missed_kwh["cluster_mpc"] < missed_kwh["cluster_edf"]
    assert not any(run.late for day in days for run in day.values())


def test_air_conditioners_in_the_same_purchase_make_room_for_unexpected_arrivals():
    rigid = Tasks(early(100), (np.ones(1),), slack=0)
    (homes,) = cooling_clusters(paper_home(1, 20), steady_day(np.ones(12), 3600))
    arrivals = early(100) + 2 * np.eye(12)[:, :1]
    # What holds the home at its setpoint, and what the other loads were expected to draw.
    bought_kw = (32 - 20) / 2 / 2.5 + rigid.expected[:, 0]
    for scheduler in model_predictive, earliest_deadline:
        served = serve([rigid, homes], [arrivals, homes.expected], bought_kw, scheduler)
        assert arrivals[0, 0] <= served.load_kw[0] <= bought_kw[0] + 1e-9


def test_the_program_is_the_same_size_for_any_fleet():
    def sizes(count):
        parts = (c.plasticity(c.expected) for c in vehicles(count).clusters)
        return [(part.rows.shape, part.rows.nnz, part.load_kw.nnz) for part in parts]

    assert sizes(4000) == sizes(400_000)
    assert measure(quick=True)["seconds_for_400000_vehicles"] > 0


def test_hours_past_midnight_repeat_the_days_prices():
    day = synthetic_day()
    prices = Portfolio((Tasks(np.zeros((64, 1)), (np.ones(1),), 0),), 2).market(day).price_per_mwh
    assert prices == pytest.approx(np.resize(day.price_per_mwh.values, 32).repeat(2))
