"""One self-contained HTML page about a run."""

from datetime import date, datetime, time
from statistics import fmean
from typing import NamedTuple

from jinja2 import ChoiceLoader, PackageLoader

from aggregator.models.feeders import in_words
from aggregator.web.documents import DOCUMENTS, LOADER
from hil.experiment import Outcome
from hil.figures import Figures, costs, event_figures, regulation_score
from hil.report.comparison import accounts, comparison, event_table, feeder_table, peak_table
from hil.report.plots import feeders_chart, mean_seconds, power_chart, rooms_chart
from hil.rivals import SETBACK_C, TIMER_H, dearest_hour

TEMPLATES = DOCUMENTS.overlay(loader=ChoiceLoader([PackageLoader("hil.report"), LOADER]))


class _Day(NamedTuple):
    date: date
    rows: slice
    cost: float
    baseline_cost: float


def report_page(outcome: Outcome, figures: Figures, bench: str) -> str:
    experiment, conditions = outcome.experiment, outcome.experiment.conditions
    days, whole = _days(outcome), slice(0, len(outcome.time_s))
    dearest = max(days, key=lambda day: day.baseline_cost)
    shown = dearest.rows if len(days) > 2 else whole
    return TEMPLATES.get_template("run.html").render(
        experiment=experiment,
        bench=bench,
        f=figures,
        start=conditions.local(experiment.start_s),
        end=conditions.local(experiment.end_s),
        money=conditions.money,
        days=days,
        dearest=dearest if shown != whole else None,
        mean_s=mean_seconds(outcome, whole),
        score=regulation_score(outcome),
        cap_kw=experiment.cap_kw if "congested_periods" in figures else None,
        outcomes=outcome.clearings,
        events=event_table(outcome),
        event_feeders=experiment.event_feeders and in_words(experiment.event_feeders),
        feeders=feeder_table(outcome),
        feeders_chart=feeders_chart(outcome, shown),
        peaks=peak_table(outcome),
        shed_kw=fmean([each["shed_kw"] for each in event_figures(outcome)] or [0]),
        comparison=comparison(outcome, figures),
        accounts=accounts(outcome, figures),
        programs=list(dict.fromkeys(terms.program for terms in experiment.all_terms)),
        perfect_forecast=experiment.forecast is conditions.weather,
        timer=(TIMER_H, dearest_hour(conditions)),
        setback_c=SETBACK_C,
        power_chart=power_chart(outcome, whole),
        day_chart=power_chart(outcome, shown) if shown != whole else None,
        rooms_chart=rooms_chart(outcome, shown),
        ledger=outcome.ledger,
    )


def _days(outcome: Outcome) -> list[_Day]:
    conditions, time_s = outcome.experiment.conditions, outcome.time_s
    cost, baseline_cost = costs(outcome, outcome.power_kw), costs(outcome, outcome.baseline_kw)
    first, last = (conditions.local(at_s).toordinal() for at_s in time_s[[0, -1]])
    dates = [date.fromordinal(day) for day in range(first, last + 2)]
    midnights_s = [datetime.combine(day, time(), conditions.zone).timestamp() for day in dates]
    starts = time_s.searchsorted(midnights_s).tolist()
    return [
        _Day(day, rows, cost[rows].sum(), baseline_cost[rows].sum())
        for day, rows in zip(dates, map(slice, starts, starts[1:]), strict=False)
    ]
