"""The figures by which a run is judged."""

from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggregator.analysis.score import Score, score
from aggregator.models.series import Floats
from aggregator.planning.peaks.load import holds_hour
from hil.experiment import ROW_S, Outcome
from hil.rivals import Unsteered
from shared.programs import PERIOD_S

Figures = dict[str, float | int | None]
_AGAINST_BASELINE = ("travel", "mean_shift_c", "night_shift_c", "added_excursion_c")
_NIGHT_FROM_H, _NIGHT_TO_H = 22, 6


def means(values: Floats, seconds: int) -> Floats:
    """Means of ten-second rows over stretches of `seconds`; the last may be shorter."""
    starts = np.arange(0, len(values), seconds // ROW_S)
    return np.asarray(np.add.reduceat(values, starts) / np.diff(starts, append=len(values)))


def costs(outcome: Outcome, power_kw: Floats) -> Floats:
    """What each row costs at the market's price."""
    price = outcome.experiment.conditions.price_per_mwh.at(outcome.time_s)
    return power_kw * price * ROW_S / 3600 / 1000


def load_figures(outcome: Outcome, run: Unsteered) -> dict[str, Any]:
    """Those by which any way of running the homes is compared with the baseline."""
    hours, baseline_kw = len(outcome.time_s) * ROW_S / 3600, outcome.baseline_kw
    by_period_kw = means(run.power_kw, PERIOD_S)
    steps_kw = np.abs(by_period_kw[2:] - by_period_kw[:-2])
    travel_kw, usual_kw = (
        np.abs(np.diff(means(kw, 900))).sum() for kw in (run.power_kw, baseline_kw)
    )
    baseline_peak_kw = means(baseline_kw, PERIOD_S).max()
    added_c = run.log["worst_excursion_c"] - outcome.baseline_log["worst_excursion_c"]
    night_shifts_c = (run.indoor_c - outcome.baseline_indoor_c)[_at_night(outcome)]
    return {
        "cost": costs(outcome, run.power_kw).sum(),
        "energy_kwh": run.power_kw.mean() * hours,
        "auxiliary_kwh": run.auxiliary_kw.sum() * ROW_S / 3600,
        "changeovers_per_day": run.log["changeovers"].mean() * 24 / hours,
        "peak_kw": by_period_kw.max(),
        "largest_step": steps_kw.max() / baseline_peak_kw
        if len(steps_kw) and baseline_peak_kw
        else None,
        "travel": travel_kw / usual_kw if usual_kw else None,
        "mean_shift_c": np.mean(run.indoor_c - outcome.baseline_indoor_c),
        "night_shift_c": night_shifts_c.mean() if len(night_shifts_c) else None,
        "discomfort_c_h": run.log["discomfort_c_h"].mean(),
        "bill": None if run.bills is None else run.bills.sum(),
        "starts_per_hour": run.log["starts"].mean() / hours,
        "worst_excursion_c": run.log["worst_excursion_c"].max(),
        "added_excursion_c": added_c.max(),
        "overrides_per_day": run.log["overrides"].mean() * 24 / hours,
    }


def _at_night(outcome: Outcome) -> NDArray[np.bool_]:
    """For each row."""
    first, last = (int(at_s // 900) for at_s in outcome.time_s[[0, -1]])
    local = outcome.experiment.conditions.local
    hours = np.array([local(900 * quarter).hour for quarter in range(first, last + 1)])
    at_night = (hours >= _NIGHT_FROM_H) | (hours < _NIGHT_TO_H)
    return np.asarray(at_night[(outcome.time_s // 900).astype(int) - first])


def by_home(outcome: Outcome) -> dict[str, Floats]:
    """The columns of homes.csv. Without a tariff the bills are NaN."""
    found: dict[str, Floats] = {}
    for prefix, log, bills in (
        ("", outcome.log, outcome.bills),
        ("baseline_", outcome.baseline_log, outcome.baseline_bills),
    ):
        found |= {
            f"{prefix}energy_kwh": log["energy_kwh"],
            f"{prefix}bill": np.full(len(log), np.nan) if bills is None else bills,
            f"{prefix}discomfort_c_h": log["discomfort_c_h"],
            f"{prefix}starts": log["starts"],
        }
    order = outcome.experiment.given_order
    return found if order is None else {name: values[order] for name, values in found.items()}


def figures(outcome: Outcome) -> Figures:
    log, hours = outcome.log, len(outcome.time_s) * ROW_S / 3600
    ours = load_figures(
        outcome,
        Unsteered(outcome.power_kw, outcome.indoor_c, log, outcome.auxiliary_kw, outcome.bills),
    )
    alone = load_figures(
        outcome,
        Unsteered(
            outcome.baseline_kw,
            outcome.baseline_indoor_c,
            outcome.baseline_log,
            outcome.baseline_auxiliary_kw,
            outcome.baseline_bills,
        ),
    )
    ideal_saving = None if outcome.ideal_cost is None else alone["cost"] - outcome.ideal_cost
    miss_kw = means(outcome.power_kw - outcome.reference_kw, PERIOD_S)
    miss_kw = miss_kw[np.isfinite(miss_kw)]
    mean_kw = outcome.power_kw.mean()

    found: dict[str, Any] = {
        "homes": len(log),
        **ours,
        **{f"baseline_{name}": alone[name] for name in alone if name not in _AGAINST_BASELINE},
        "steered_share": outcome.steered.mean() if len(outcome.steered) else None,
        "purchased_kwh": outcome.purchased_kwh,
        "stated_saving": outcome.stated_saving,
        "ideal_cost": outcome.ideal_cost,
        "share_of_ideal_saving": (alone["cost"] - ours["cost"]) / ideal_saving
        if ideal_saving and ideal_saving > 0
        else None,
        "tracking_error": np.sqrt(np.mean(miss_kw**2)) / mean_kw
        if len(miss_kw) and mean_kw
        else None,
        "most_starts_per_hour": log["starts"].max() / hours,
        "shortest_on_s": log["shortest_on_s"].min(),
        "shortest_off_s": log["shortest_off_s"].min(),
        "epsilon_per_round": outcome.ledger.epsilon_per_round,
        "epsilon_per_day": max(outcome.ledger.epsilon_by_day().values()),
        "epsilon": sum(outcome.ledger.epsilon_by_day().values()),
        "failed_rounds": outcome.failed_rounds,
    }
    for rival, run in outcome.rivals.items():
        found |= {f"{rival}_{name}": value for name, value in load_figures(outcome, run).items()}
    if np.isfinite(outcome.cap_kw).any():
        found |= _cap_figures(outcome)
    if outcome.experiment.peaks:
        peaks = peak_figures(outcome)
        found |= {
            "peak_calls": len(outcome.peak_calls),
            "peak_shed_kw": np.mean([each["shed_kw"] for each in peaks]) if peaks else None,
            "peak_saving": sum(each["saving"] for each in peaks),
        }
        for rival, run in outcome.rivals.items():
            found[f"{rival}_peak_saving"] = sum(
                each["saving"] for each in peak_figures(outcome, run.power_kw)
            )
    if scored := regulation_score(outcome):
        found |= {
            "score": scored.total,
            "accuracy": scored.accuracy,
            "delay": scored.delay,
            "precision": scored.precision,
            "worst_hour_score": min(hour.total for hour in scored.hours),
        }
    return {
        name: np.asarray(value).item() if value is not None and np.isfinite(value) else None
        for name, value in found.items()
    }


def regulation_score(outcome: Outcome) -> Score | None:
    known = np.isfinite(outcome.basepoint_kw)
    if not known.any():
        return None
    asked_kw, given_kw = (
        outcome.basepoint_kw - kw for kw in (outcome.reference_kw, outcome.power_kw)
    )
    return score(asked_kw[known], given_kw[known])


def _cap_figures(outcome: Outcome) -> Figures:
    """Over the periods that have a cap, which are counted from the clock and not from the start."""
    capped = np.isfinite(outcome.cap_kw)
    period = np.unique(outcome.time_s[capped] // PERIOD_S, return_inverse=True)[1]
    cap_kw, power_kw, baseline_kw, congestion = (
        np.bincount(period, values[capped]) / np.bincount(period)
        for values in (outcome.cap_kw, outcome.power_kw, outcome.baseline_kw, outcome.congested)
    )
    congested, positive = congestion > 0.5, cap_kw.min() > 0
    return {
        "share_of_periods_under_cap": np.mean(power_kw <= cap_kw),
        "baseline_share_of_periods_under_cap": np.mean(baseline_kw <= cap_kw),
        "worst_overshoot": max((power_kw / cap_kw).max() - 1, 0) if positive else None,
        "congested_periods": congested.sum(),
        "congested_use": (power_kw / cap_kw)[congested].mean()
        if congested.any() and positive
        else None,
    }


def event_figures(outcome: Outcome) -> list[dict[str, Any]]:
    """A `shed_kw` is the truth, and a `measured_kw` is from tallies alone."""
    experiment, found = outcome.experiment, []
    for event, offered_kw, report in outcome.events:
        during = (event.start_s <= outcome.time_s) & (outcome.time_s < event.end_s)
        runs, baseline_kw = {"": outcome.power_kw}, outcome.baseline_kw
        if "timer" in outcome.rivals:
            runs["timer_"] = outcome.rivals["timer"].power_kw
        if feeders := experiment.event_feeders if event in experiment.events else ():
            rows = [name in feeders for name in experiment.feeders]
            runs = {"": outcome.feeders_kw[rows].sum(axis=0)}
            baseline_kw = outcome.feeder_baselines_kw[rows].sum(axis=0)
        sheds_kw = {name: (baseline_kw - kw)[during] for name, kw in runs.items()}
        measured = report.event
        found.append(
            {
                "start": outcome.experiment.conditions.local(event.start_s).isoformat(),
                "end": outcome.experiment.conditions.local(event.end_s).isoformat(),
                "ordered_kw": event.shed_kw,
                "offered_kw": offered_kw,
                "baseline_kw": float(baseline_kw[during].mean()),
                **({"feeders": list(feeders)} if feeders else {}),
                **{f"{name}shed_kw": float(kw.mean()) for name, kw in sheds_kw.items()},
                **{f"{n}hourly_shed_kw": means(kw, 3600).tolist() for n, kw in sheds_kw.items()},
                "half_hourly_shed_kw": means(sheds_kw[""], 1800).tolist(),
                "measured_kw": measured and measured.shed_kw,
                "measured_low_kw": measured and measured.low_kw,
                "measured_high_kw": measured and measured.high_kw,
            }
        )
    return found


def peak_figures(outcome: Outcome, power_kw: Floats | None = None) -> list[dict[str, Any]]:
    """For each of the grid's peaks that falls within the run. They are the whole file's.

    `power_kw` is a rival's.
    """
    power_kw = outcome.power_kw if power_kw is None else power_kw
    experiment, found = outcome.experiment, []
    if not experiment.peaks:
        return []
    caller, grid = experiment.peaks
    days = grid.day_of(experiment.start_s), grid.day_of(experiment.end_s - 1) + timedelta(1)
    for start_s, load_mw in grid.peaks_within(caller.rule, *days):
        if experiment.start_s <= start_s <= experiment.end_s - 3600:
            rows = slice(*outcome.time_s.searchsorted([start_s, start_s + 3600]))
            baseline_kw = float(outcome.baseline_kw[rows].mean())
            shed_kw = baseline_kw - float(power_kw[rows].mean())
            found.append(
                {
                    "start": experiment.conditions.local(start_s).isoformat(),
                    "load_mw": load_mw,
                    "called": any(
                        holds_hour(e.start_s, e.end_s, start_s) for e, *_ in outcome.events
                    ),
                    "baseline_kw": baseline_kw,
                    "shed_kw": shed_kw,
                    "saving": shed_kw * caller.rule.charge_per_peak,
                }
            )
    return found
