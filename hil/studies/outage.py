"""What a fleet does when its signals stop for an hour, and when they come back."""

from dataclasses import replace

import numpy as np

from aggregator.charts import BLUE, GREY, ORANGE, chart, clock_axis, days, legend_above, svg
from aggregator.models.series import Conditions, Floats
from aggregator.tally.rounds import CohortSum
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment, Outcome, run_experiment
from hil.figures import means
from hil.studies.base import Findings, Section, usual_experiment
from shared.programs import PERIOD_S, PROGRAMS
from shared.wire import Signal

_HOURS = 15, 16, 17, 18, 19
"""Bad times: during and after the peak of the price, when the homes are being held back."""
_LEAD_S, _AFTER_S = 5 * 3600, 4 * 3600
_LOSS = 0.2


class FaultyBench(SimulatedBench):
    """The same homes, sensors and chances as without the fault."""

    def __init__(self, experiment: Experiment, outage: range = range(0), loss: float = 0) -> None:
        super().__init__(experiment.homes, experiment.program, experiment.step_s, experiment.seed)
        self._outage, self._loss = outage, loss
        self._losses = np.random.default_rng([experiment.seed, 7])

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        heard = self._losses.random(len(self.online)) >= self._loss
        self.online[:] = heard & (time_s not in self._outage)
        return super().run(time_s, weather, signal)


def rebound(cut: Outcome, start_s: int) -> float:
    after = (cut.time_s >= start_s) & (cut.time_s < start_s + _AFTER_S)
    peak_kw, usual_kw = (means(kw[after], PERIOD_S).max() for kw in (cut.power_kw, cut.baseline_kw))
    return float(peak_kw / usual_kw - 1)


def study(day: Conditions, quick: bool) -> Findings:
    found, rows = Findings("An hour without signals"), []
    hours = _HOURS[1:2] if quick else _HOURS
    starts_s = [day.start_s + hour * 3600 for hour in hours]
    for program in ("track", "market") if quick else PROGRAMS:
        experiment = usual_experiment(program, day, 200 if quick else 1000)
        experiment = replace(
            experiment, start_s=starts_s[0] - _LEAD_S, end_s=starts_s[-1] + _AFTER_S
        )
        whole, lossy, *cuts = (
            run_experiment(experiment, bench)
            for bench in (
                FaultyBench(experiment),
                FaultyBench(experiment, loss=_LOSS),
                *(FaultyBench(experiment, range(at_s, at_s + 3600)) for at_s in starts_s),
            )
        )
        rebounds = list(map(rebound, cuts, starts_s))
        unfaulted = [rebound(whole, at_s) for at_s in starts_s]
        worst = int(np.argmax(np.subtract(rebounds, unfaulted)))
        usual_c = whole.log["worst_excursion_c"]
        cut_c = np.max([cut.log["worst_excursion_c"] for cut in cuts], axis=0)
        found.figures[program] = figures = {
            "rebound": max(rebounds),
            "rebound_by_hour": dict(zip(hours, rebounds, strict=True)),
            "without_outage_by_hour": dict(zip(hours, unfaulted, strict=True)),
            "worst_excursion_c": float(cut_c.max()),
            "worst_excursion_without_outage_c": float(usual_c.max()),
            "added_by_outage_c": float((cut_c - usual_c).max()),
            "added_by_loss_c": float((lossy.log["worst_excursion_c"] - usual_c).max()),
        }
        rows.append(
            (
                program,
                *map("{:+z.0%} ({:+z.0%})".format, rebounds, unfaulted),
                *(f"{figures[f'added_by_{fault}_c']:.2f} °C" for fault in ("outage", "loss")),
            )
        )
        chart_svg = _chart(cuts[worst], whole, starts_s[worst])
        found.sections.append(Section(f"The {program} program", "", chart_svg))
    text = (
        "No signal gets through for an hour from the time shown. The rebound is the highest "
        "five-minute power in the four hours from then, against the highest under ordinary "
        "thermostats; in brackets is the same with no outage. The last two columns are the most "
        "that any room got further outside its band than without a fault: in any of the outages, "
        f"and with {_LOSS:.0%} of the homes missing each round. Each chart shows the outage that "
        "added most."
    )
    header = "Program", *(f"{hour}:00" for hour in hours), "Outage", "Loss"
    found.sections.insert(0, Section("Rebound and comfort", text, "", header, rows))
    return found


def _chart(cut: Outcome, whole: Outcome, start_s: int) -> str:
    middle = days(means(cut.time_s, PERIOD_S))
    with chart(2.8) as figure:
        axes = figure.subplots()
        axes.set_title("Power, kW")
        axes.axvspan(*days(np.array([start_s, start_s + 3600.0])), color=ORANGE, alpha=0.1, lw=0)
        axes.fill_between(
            middle, means(cut.baseline_kw, PERIOD_S), color=GREY, alpha=0.35, lw=0, label="Baseline"
        )
        axes.plot(middle, means(whole.power_kw, PERIOD_S), color=BLUE, label="Without the outage")
        axes.plot(middle, means(cut.power_kw, PERIOD_S), color=ORANGE, label="With it")
        axes.set_ylim(bottom=0)
        legend_above(axes)
        clock_axis(axes, cut.time_s[0], cut.time_s[-1], cut.experiment.conditions.zone)
        return svg(figure)
