"""What a fleet does when its signals stop for an hour, and when they come back."""

from dataclasses import replace

import numpy as np

from aggregator.charts import BLUE, GREY, ORANGE, chart, clock_axis, days, legend_above, svg
from aggregator.series import Conditions, Floats
from aggregator.service.rounds import CohortSum
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, Outcome, run_experiment
from hil.figures import means
from hil.studies.base import Findings, Section, usual_experiment
from shared.programs import PROGRAMS
from shared.wire import Signal

_OUTAGE_HOUR = 16
"""A bad time: the price is at its peak, and the homes are being held back."""


class OutageBench(SimulatedBench):
    def __init__(self, experiment: Experiment, start_s: int, end_s: int) -> None:
        super().__init__(experiment.homes, experiment.program, experiment.step_s, experiment.seed)
        self._outage = range(start_s, end_s)

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        self.online[:] = time_s not in self._outage
        return super().run(time_s, weather, signal)


def study(day: Conditions, quick: bool) -> Findings:
    found, rows = Findings("An hour without signals"), []
    start_s = day.start_s + _OUTAGE_HOUR * 3600
    for program in ("track",) if quick else PROGRAMS:
        experiment = usual_experiment(program, day, 100 if quick else 1000)
        experiment = replace(experiment, start_s=start_s - 6 * 3600, end_s=start_s + 4 * 3600)
        cut = run_experiment(experiment, OutageBench(experiment, start_s, start_s + 3600))
        whole = run_experiment(experiment, OutageBench(experiment, 0, 0))
        after = cut.time_s >= start_s
        found.figures[program] = figures = {
            "rebound": float(
                means(cut.power_kw[after], 300).max() / means(cut.baseline_kw[after], 300).max() - 1
            ),
            "worst_excursion_c": float(cut.log["worst_excursion_c"].max()),
            "worst_excursion_without_outage_c": float(whole.log["worst_excursion_c"].max()),
        }
        rebound, *excursions_c = figures.values()
        rows.append((program, f"{rebound:+.1%}", *(f"{each:.2f} °C" for each in excursions_c)))
        found.sections.append(Section(f"The {program} program", "", _chart(cut, whole, start_s)))
    text = (
        f"No signal gets through from {_OUTAGE_HOUR}:00 for an hour. The rebound is the highest "
        "five-minute power from then on, against the highest under ordinary thermostats."
    )
    header = "Program", "Rebound", "Worst excursion", "The same without the outage"
    found.sections.insert(0, Section("Rebound and comfort", text, "", header, rows))
    return found


def _chart(cut: Outcome, whole: Outcome, start_s: int) -> str:
    middle = days(means(cut.time_s, 300))
    with chart(2.8) as figure:
        axes = figure.subplots()
        axes.set_title("Power, kW")
        axes.axvspan(*days(np.array([start_s, start_s + 3600.0])), color=ORANGE, alpha=0.1, lw=0)
        axes.fill_between(
            middle, means(cut.baseline_kw, 300), color=GREY, alpha=0.35, lw=0, label="Baseline"
        )
        axes.plot(middle, means(whole.power_kw, 300), color=BLUE, label="Without the outage")
        axes.plot(middle, means(cut.power_kw, 300), color=ORANGE, label="With it")
        axes.set_ylim(bottom=0)
        legend_above(axes)
        clock_axis(axes, cut.time_s[0], cut.time_s[-1], cut.experiment.conditions.zone)
        return svg(figure)
