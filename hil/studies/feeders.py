"""What feeders cost and give: a cap on one, events on one and on all, and a feeder's size."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Conditions, Floats
from aggregator.programs.track import Track
from hil.experiment import DAY_S, ROW_S, Outcome
from hil.feeder_figures import feeder_figures
from hil.figures import event_figures, means
from hil.plant.stock import Stock, draw_houses
from hil.runs import build_experiment, run_simulated
from hil.studies.base import Findings, Section, unsteered_kw
from shared.programs import PERIOD_S

_CAP_SHARE, _EVENT, _SEED = 0.9, "15:00-18:00", 2
_STEERING: dict[str, dict[str, Any]] = {
    "track, total": {"objective": "total"},
    "track, wholesale": {"objective": "wholesale"},
    "market": {"program": "market"},
}
_SIZES = 50, 100, 200, 300, 500, 1000
_EPSILONS = 1.0, 0.2
"""The lab's usual one, and what "auto" gives 3,000 homes in ten cohorts."""
_CAP_HEADER = "Periods under the cap", "Most over it", "Used while it binds"


def study(days: Conditions, quick: bool) -> Findings:
    found = Findings("Feeders")
    feeders, size = (2, 60) if quick else (10, 300)
    homes = draw_houses(Stock.population, feeders * size, _SEED)
    _cap_on_one(found, days, homes, feeders)
    _events(found, days, homes, feeders)
    _sizes(found, days, _SIZES[:1] if quick else _SIZES, _EPSILONS[: 1 if quick else None])
    return found


def _run(days: Conditions, homes: Homes, program: str = Track.name, **options: Any) -> Outcome:
    """Each feeder has a meter, and the forecast is yesterday's weather."""
    given: dict[str, Any] = {"forecast": "yesterday", "meter": True, "seed": _SEED}
    return run_simulated(build_experiment(program, homes, days, **given, **options))


def _capped(days: Conditions, homes: Homes, cap_kw: float, **options: Any) -> list[dict[str, Any]]:
    """The figures of each feeder, with the cap on the first."""
    options["feeder_cap"] = f"1={cap_kw}"
    options.setdefault("feeders", 1)
    return feeder_figures(_run(days, homes, **options))


def _cap_kw(days: Conditions, homes: Homes) -> float:
    baseline_kw = unsteered_kw(build_experiment(Track.name, homes, days, seed=_SEED))
    return _CAP_SHARE * float(means(baseline_kw, PERIOD_S).max())


def _cap_cells(own: dict[str, Any]) -> list[str]:
    # With one decimal, one period of a week over the cap would show as none.
    specs = {"share_of_periods_under_cap": ".2%", "worst_overshoot": ".1%", "congested_use": ".1%"}
    return ["–" if own[key] is None else format(own[key], spec) for key, spec in specs.items()]


def _cap_on_one(found: Findings, days: Conditions, homes: Homes, feeders: int) -> None:
    free = feeder_figures(_run(days, homes, feeders=feeders, objective="total"))
    cap_kw = _CAP_SHARE * free[0]["baseline_peak_kw"]
    first, *others = _capped(days, homes, cap_kw, feeders=feeders, objective="total")
    pairs = zip(others, free[1:], strict=True)
    moved = max(abs(each["energy_kwh"] / before["energy_kwh"] - 1) for each, before in pairs)
    own = homes.take(np.arange(first["homes"]))
    caps = {
        name: first if name == "track, total" else _capped(days, own, _cap_kw(days, own), **how)[0]
        for name, how in _STEERING.items()
    }
    found.figures |= {"cap": caps, "others_energy_moved": moved}
    text = (
        f"The first of {feeders} feeders is capped at {_CAP_SHARE:.0%} of its ordinary peak. It "
        "binds where the homes left alone would be over it. Under total, no other feeder's energy "
        f"moves by more than {moved:.2%}. The other rows are of that feeder alone."
    )
    rows = [[name, *_cap_cells(each)] for name, each in caps.items()]
    found.sections.append(Section("A cap on one", text, "", ["Under", *_CAP_HEADER], rows))


def _sheds_kw(outcome: Outcome) -> Floats:
    return np.array([each["shed_kw"] for each in event_figures(outcome)])


def _peak_rises(outcome: Outcome) -> list[float]:
    """For each feeder, over the run."""
    return [each["peak_kw"] / each["baseline_peak_kw"] - 1 for each in feeder_figures(outcome)]


def _highest_daily_rise(outcome: Outcome) -> float:
    """Of any feeder's peak on any day, over its ordinary peak on that day."""
    days = (outcome.time_s[:: PERIOD_S // ROW_S] - outcome.time_s[0]) // DAY_S
    runs_kw = outcome.feeders_kw, outcome.feeder_baselines_kw
    power_kw, baseline_kw = (np.array([means(kw, PERIOD_S) for kw in run]) for run in runs_kw)
    peaks_kw = (
        [kw[:, days == day].max(axis=1) for kw in (power_kw, baseline_kw)] for day in set(days)
    )
    return max(float((steered / ordinary).max()) - 1 for steered, ordinary in peaks_kw)


def _events(found: Findings, days: Conditions, homes: Homes, feeders: int) -> None:
    own, rows = homes.take(np.arange(len(homes) // feeders)), []
    for objective in "total", "wholesale":
        called: dict[str, Any] = {"event": _EVENT, "objective": objective}
        runs = {
            "one": (_run(days, homes, feeders=feeders, event_feeder="1", **called), own),
            "all": (_run(days, homes, feeders=feeders, **called), homes),
        }
        for on, (divided, peers) in runs.items():
            sheds_kw, peers_kw = _sheds_kw(divided), _sheds_kw(_run(days, peers, **called))
            figures = found.figures[f"event_on_{on}_{objective}"] = {
                "shed_kw": sheds_kw.mean(),
                "of_one_fleet": sheds_kw.sum() / peers_kw.sum(),
                "worst_day": (sheds_kw / peers_kw).min(),
                "highest_peak_rise": max(_peak_rises(divided)),
                "highest_daily_peak_rise": _highest_daily_rise(divided),
            }
            cells = map(format, figures.values(), (",.0f", ".0%", ".0%", "+z.1%", "+z.1%"))
            rows.append([f"On {on}, under {objective}", *cells])
    text = f"An event from {_EVENT} on each day, beside the same homes as one undivided fleet."
    header = "Event", "Shed, kW", "Of one fleet's", "Worst day", "Worst peak", "Day by day"
    found.sections.append(Section("Events", text, "", header, rows))


def _sizes(
    found: Findings, days: Conditions, sizes: Sequence[int], epsilons: Sequence[float]
) -> None:
    rows, found.figures["sizes"] = [], []
    for epsilon in epsilons:
        # Under the lower ε the smallest is refused.
        for size in sizes[epsilon < 1 :]:
            homes = draw_houses(Stock.population, size, _SEED)
            given: dict[str, Any] = {"epsilon": epsilon, "objective": "total"}
            (cap,) = _capped(days, homes, _cap_kw(days, homes), **given)
            called = _run(days, homes, feeders=1, event=_EVENT, **given)
            events = event_figures(called)
            sheds = [each["shed_kw"] / each["baseline_kw"] for each in events]
            miss = fmean(abs((each["measured_kw"] or 0) / each["shed_kw"] - 1) for each in events)
            (rise,) = _peak_rises(called)
            own = {"epsilon": epsilon, "sheds": sheds, "peak_rise": rise, "measure_miss": miss}
            found.figures["sizes"].append(cap | own)
            cells = f"{fmean(sheds):.0%} ({min(sheds):.0%})", f"{rise:+z.1%}", f"{miss:.0%}"
            rows.append([f"{size:,}", f"{epsilon:g}", *_cap_cells(cap), *cells])
    header = "Homes", "ε", *_CAP_HEADER, "Shed (worst day)", "Peak with events", "Measure's miss"
    text = "One feeder under total: with the cap, and then with the events."
    found.sections.append(Section("A feeder's size", text, "", header, rows))
