"""The figures of each feeder in a run."""

from typing import Any

import numpy as np

from aggregator.models.series import Floats
from hil.experiment import ROW_S, Outcome
from shared.programs import PERIOD_S


def feeder_figures(outcome: Outcome) -> list[dict[str, Any]]:
    """Peaks and caps are of five-minute means. A cap binds where the baseline is over it."""
    experiment, found = outcome.experiment, []
    period = np.unique(outcome.time_s // PERIOD_S, return_inverse=True)[1]

    def by_period(power_kw: Floats) -> Floats:
        return np.asarray(np.bincount(period, power_kw) / np.bincount(period))

    for at, (name, rows) in enumerate(experiment.feeders.items()):
        runs_kw = outcome.feeders_kw[at], outcome.feeder_baselines_kw[at]
        power_kw, baseline_kw = map(by_period, runs_kw)
        own = {
            "feeder": name,
            "homes": rows.stop - rows.start,
            "energy_kwh": float(runs_kw[0].sum()) * ROW_S / 3600,
            "baseline_energy_kwh": float(runs_kw[1].sum()) * ROW_S / 3600,
            "peak_kw": float(power_kw.max()),
            "baseline_peak_kw": float(baseline_kw.max()),
            "cap_kw": (cap_kw := experiment.feeder_caps_kw.get(name)),
        }
        if cap_kw:
            binds = baseline_kw > cap_kw
            own |= {
                "share_of_periods_under_cap": float(np.mean(power_kw <= cap_kw)),
                "worst_overshoot": max(float(power_kw.max()) / cap_kw - 1, 0),
                "congested_periods": int(binds.sum()),
                "congested_use": float(power_kw[binds].mean()) / cap_kw if binds.any() else None,
            }
        found.append(own)
    return found
