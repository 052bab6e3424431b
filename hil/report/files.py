"""What a run leaves in its folder: fleet.csv, homes.csv, report.html, any feeders and meters."""

from collections.abc import Iterator
from itertools import repeat
from math import isnan
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aggregator.inputs.tables.writing import write_meters, write_rows, write_series
from hil.experiment import Outcome
from hil.figures import Figures, by_home
from hil.report.page import report_page

SIMULATED = "with the firmware's own rules"
"""How a report describes the simulated bench."""


def columns(outcome: Outcome) -> dict[str, NDArray[Any]]:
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
        "steered": outcome.steered,
    }


def write_files(outcome: Outcome, figures: Figures, bench: str, out: Path) -> None:
    """`bench` ends the sentence "... in simulated houses"."""
    with (out / "fleet.csv").open("w", encoding="utf-8") as file:
        write_series(file, outcome.time_s, outcome.experiment.conditions.zone, columns(outcome))
    homes = {name: values.round(6).tolist() for name, values in by_home(outcome).items()}
    with _homes_file(out).open("w", encoding="utf-8") as file:
        rows = enumerate(zip(*homes.values(), strict=True), 1)
        feeders = outcome.experiment.home_feeders
        cells = (
            [home, *("" if isnan(x) else x for x in row), *feeders[home - 1 : home]]
            for home, row in rows
        )
        write_rows(file, ["home", *homes, *["feeder"] * bool(feeders)], cells)
    if outcome.experiment.feeders:
        with (out / "feeders.csv").open("w", encoding="utf-8") as file:
            write_rows(file, ["time", "feeder", "power_kw", "baseline_kw"], _feeder_rows(outcome))
    if outcome.metered:
        readings, members = outcome.metered
        with (out / "meters.csv").open("w", encoding="utf-8") as file:
            write_meters(file, readings)
        with (out / "members.csv").open("w", encoding="utf-8") as file:
            header = ["meter", "group", *["feeder"] * bool(outcome.experiment.feeders)]
            write_rows(file, header, ([getattr(each, key) for key in header] for each in members))
    (out / "report.html").write_text(report_page(outcome, figures, bench), encoding="utf-8")


def _feeder_rows(outcome: Outcome) -> Iterator[tuple[str, str, float, float]]:
    names, local = outcome.experiment.feeders, outcome.experiment.conditions.local
    for row, time_s in enumerate(outcome.time_s.tolist()):
        runs_kw = outcome.feeders_kw[:, row], outcome.feeder_baselines_kw[:, row]
        power_kw, baseline_kw = (each.round(6).tolist() for each in runs_kw)
        yield from zip(repeat(local(time_s).isoformat()), names, power_kw, baseline_kw)


def _homes_file(out: Path) -> Path:
    """Users give their own lists of homes that name too, and one of those is not written over."""
    path = out / "homes.csv"
    if path.is_file():
        with path.open("rb") as file:
            if not file.read(100).startswith(b"home,energy_kwh,"):
                return out / "homes-simulated.csv"
    return path
