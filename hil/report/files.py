"""What a run leaves in its folder: fleet.csv and report.html."""

from pathlib import Path

from aggregator.inputs.tables.writing import write_series
from aggregator.models.series import Floats
from hil.experiment import Outcome
from hil.figures import Figures
from hil.report.page import report_page

SIMULATED = "with the firmware's own rules"
"""How a report describes the simulated bench."""


def columns(outcome: Outcome) -> dict[str, Floats]:
    """Those of fleet.csv, after its time."""
    return {
        "power_kw": outcome.power_kw,
        "reference_kw": outcome.reference_kw,
        "baseline_kw": outcome.baseline_kw,
        "basepoint_kw": outcome.basepoint_kw,
        "price": outcome.price_per_mwh,
        "indoor_c": outcome.indoor_c.round(4),
        "baseline_indoor_c": outcome.baseline_indoor_c.round(4),
        "auxiliary_kw": outcome.auxiliary_kw,
        "baseline_auxiliary_kw": outcome.baseline_auxiliary_kw,
    }


def write_files(outcome: Outcome, figures: Figures, bench: str, out: Path) -> None:
    """`bench` ends the sentence "... in simulated houses"."""
    with (out / "fleet.csv").open("w", encoding="utf-8") as file:
        write_series(file, outcome.time_s, outcome.experiment.conditions.zone, columns(outcome))
    (out / "report.html").write_text(report_page(outcome, figures, bench), encoding="utf-8")
