"""The figures by which a run is judged."""

from typing import Any

import numpy as np

from aggregator.analysis.score import Score, score
from aggregator.models.series import Floats
from hil.experiment import ROW_S, Outcome
from shared.programs import PERIOD_S

Figures = dict[str, float | int | None]


def means(values: Floats, seconds: int) -> Floats:
    """Means of ten-second rows over stretches of `seconds`; the last may be shorter."""
    starts = np.arange(0, len(values), seconds // ROW_S)
    return np.asarray(np.add.reduceat(values, starts) / np.diff(starts, append=len(values)))


def costs(outcome: Outcome, power_kw: Floats) -> Floats:
    """What each row costs at the market's price."""
    price = outcome.experiment.conditions.price_per_mwh.at(outcome.time_s)
    return power_kw * price * ROW_S / 3600 / 1000


def figures(outcome: Outcome) -> Figures:
    log, baseline_log = outcome.log, outcome.baseline_log
    hours = len(outcome.time_s) * ROW_S / 3600
    cost = costs(outcome, outcome.power_kw).sum()
    baseline_cost = costs(outcome, outcome.baseline_kw).sum()
    ideal_saving = None if outcome.ideal_cost is None else baseline_cost - outcome.ideal_cost
    miss_kw = means(outcome.power_kw - outcome.reference_kw, PERIOD_S)
    miss_kw = miss_kw[np.isfinite(miss_kw)]
    mean_kw = outcome.power_kw.mean()
    found: dict[str, Any] = {
        "homes": len(log),
        "cost": cost,
        "baseline_cost": baseline_cost,
        "ideal_cost": outcome.ideal_cost,
        "share_of_ideal_saving": (baseline_cost - cost) / ideal_saving
        if ideal_saving and ideal_saving > 0
        else None,
        "energy_kwh": mean_kw * hours,
        "baseline_energy_kwh": outcome.baseline_kw.mean() * hours,
        "peak_kw": means(outcome.power_kw, PERIOD_S).max(),
        "baseline_peak_kw": means(outcome.baseline_kw, PERIOD_S).max(),
        "tracking_error": np.sqrt(np.mean(miss_kw**2)) / mean_kw
        if len(miss_kw) and mean_kw
        else None,
        "starts_per_hour": log["starts"].mean() / hours,
        "baseline_starts_per_hour": baseline_log["starts"].mean() / hours,
        "most_starts_per_hour": log["starts"].max() / hours,
        "worst_excursion_c": log["worst_excursion_c"].max(),
        "baseline_worst_excursion_c": baseline_log["worst_excursion_c"].max(),
        "shortest_on_s": log["shortest_on_s"].min(),
        "shortest_off_s": log["shortest_off_s"].min(),
        "epsilon_per_round": outcome.ledger.epsilon_per_round,
        "epsilon_per_day": max(outcome.ledger.epsilon_by_day().values()),
        "failed_rounds": outcome.failed_rounds,
    }
    if (cap_kw := outcome.experiment.cap_kw) is not None:
        found |= _cap_figures(outcome, cap_kw)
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


def _cap_figures(outcome: Outcome, cap_kw: float) -> Figures:
    """Over the market's periods, which are counted from the clock and not from the start."""
    period = (outcome.time_s // PERIOD_S - outcome.time_s[0] // PERIOD_S).astype(int)
    rows = np.bincount(period)
    power_kw = np.bincount(period, outcome.power_kw) / rows
    congested = np.bincount(period, outcome.congested) > rows / 2
    return {
        "share_of_periods_under_cap": np.mean(power_kw <= cap_kw),
        "baseline_share_of_periods_under_cap": np.mean(
            np.bincount(period, outcome.baseline_kw) / rows <= cap_kw
        ),
        "worst_overshoot": max(power_kw.max() / cap_kw - 1, 0) if cap_kw > 0 else None,
        "congested_periods": congested.sum(),
        "congested_use": power_kw[congested].mean() / cap_kw
        if congested.any() and cap_kw > 0
        else None,
    }
