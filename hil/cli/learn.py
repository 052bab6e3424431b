"""`thermoflock learn`: run a thermostat's learner over a recorded trace."""

import sys
from dataclasses import asdict
from datetime import datetime
from math import isfinite
from pathlib import Path

import click

from aggregator.cli.inputs import DAY, FILE, date_order_option, timezone_option, unit_option
from aggregator.cli.options import Number
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.inputs.power_record import UNITS, read_power
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.writing import write_series
from aggregator.inputs.tables.zones import parse_zone
from aggregator.inputs.traces import Trace, read_trace
from device.learning.learner import Learner
from hil.cli.learn_record import describe, learn_record
from hil.learning.home import USUAL_COP, fit_power
from hil.learning.house import fitted_house, lag_min
from hil.learning.plot import plot_forecasts
from hil.learning.replay import WARM_UP_S, replay

_HOUSE_WORDS = {
    "air_time_constant_min": "the air settles in {:.1f} min",
    "house_time_constant_h": "the house follows the outdoors in {:.1f} h",
    "mass_to_air": "its mass holds {:.1f} times the air's heat",
    "cooling_c_per_h": "cooling moves the air by {:.1f} °C/h",
    "heating_c_per_h": "heating moves the air by {:.1f} °C/h",
    "lag_min": "the reading answers a switch {:.1f} min late",
}


@click.command()
@click.argument("trace_file", metavar="TRACE", type=FILE)
@click.option("--out", type=FILE, help="Write the CSV here instead of to stdout.")
@click.option("--plot", type=FILE, help="Draw the forecasts into this .png, .svg or .pdf file.")
@timezone_option
@date_order_option
@click.option("--time-column", metavar="NAME", help="For a trace with other names.")
@click.option("--indoor-column", metavar="NAME")
@click.option("--outdoor-column", metavar="NAME")
@click.option("--cooling-column", metavar="NAME", help="A share of the time, or a power.")
@click.option("--heating-column", metavar="NAME")
@unit_option
@click.option("--until", type=DAY, metavar="YYYY-MM-DD", help="The last day that is fitted.")
@click.option("--meter", type=FILE, help="A record of the unit's power, or of the whole home's.")
@click.option("--meter-column", metavar="NAME", help="Default: hvac, power_kw or kwh.")
@click.option(
    "--meter-unit",
    type=click.Choice(UNITS, case_sensitive=False),
    metavar=f"[{'|'.join(UNITS)}]",
    help="If its heading does not say.",
)
@click.option(
    "--rated-kw", type=Number(0.1, 100), help="What the unit draws, if there is no meter."
)
@click.option("--cop", type=Number(0.5, 10), default=USUAL_COP, help=f"Default: {USUAL_COP:g}.")
@click.option("--homes-out", type=FILE, help="Add the house as a row to this homes file.")
@json_option
def learn(
    trace_file: Path,
    out: Path | None,
    plot: Path | None,
    timezone: str | None,
    date_order: str | None,
    as_json: bool,
    unit: str | None = None,
    meter: Path | None = None,
    meter_column: str | None = None,
    meter_unit: str | None = None,
    rated_kw: float | None = None,
    cop: float = USUAL_COP,
    homes_out: Path | None = None,
    until: datetime | None = None,
    **columns_named: str | None,
) -> None:
    """Learn a house from its record: as its thermostat would, and from the whole at once.

    TRACE is an export of ecobee, beestat, Nest or Home Assistant, or a CSV with the columns time,
    indoor_c, outdoor_c and cooling, and perhaps solar_w_m2 and heating. The result is a CSV with
    the columns time and predicted_c: for each row after the first six hours, the air temperature
    five minutes later. The notes give the house's parameters, with their intervals.
    """
    _check_outputs(trace_file, out, plot)
    for name, path in ("--out", out), ("--plot", plot), ("--homes-out", homes_out):
        others = (meter, trace_file, out, plot) if path is homes_out else (meter,)
        if path and path.resolve() in [each.resolve() for each in others if each]:
            raise InputError(f"{name} {path}: another option names that file. Give it its own.")
    if meter and rated_kw:
        raise InputError("--rated-kw takes the place of a --meter. Give one of them.")
    if (meter_column or meter_unit) and not meter:
        raise InputError("--meter-column and --meter-unit need a --meter.")
    roles = {
        key.removesuffix("_column").replace("time", "stamp"): name
        for key, name in columns_named.items()
    }
    choices = Choices(note, None, parse_zone(timezone), unit, date_order, until and until.date())
    trace = read_trace(trace_file, choices, {role: name for role, name in roles.items() if name})
    if (span_s := trace.time_s[-1] - trace.time_s[0]) < WARM_UP_S:
        raise InputError(
            f"{trace_file}: it covers {span_s / 3600:.2f} hours, and forecasts begin after six. "
            "Give a longer trace."
        )
    metered = read_power(meter, choices, meter_column, meter_unit) if meter else None
    power = fit_power(trace, metered, bool(meter_unit)) if metered else None
    learner = Learner()
    forecasts = replay(trace, learner)
    if not learner.fits:
        raise InputError(
            f"{trace_file}: no model could be fitted. Give a trace with hours of readings "
            "that are at most an hour apart."
        )

    record = learn_record(trace, power, rated_kw, cop, homes_out)
    columns = {"predicted_c": forecasts.predicted_c.round(4)}
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("w", encoding="utf-8") as file:
            write_series(file, forecasts.time_s, trace.zone, columns)
    elif not as_json:
        write_series(sys.stdout, forecasts.time_s, trace.zone, columns)
    if plot:
        plot.parent.mkdir(parents=True, exist_ok=True)
        plot_forecasts(plot, trace, forecasts)

    house, impossible = _house(learner, trace)
    if impossible:
        note(
            f"no real house is like this fit: {'; '.join(impossible)}. Do not use its figures. "
            "Check that the columns mean what they say, and that the equipment ran for some hours."
        )
    error_c, still_c = forecasts.error_c(forecasts.predicted_c), forecasts.error_c(forecasts.now_c)
    share = float(forecasts.trusted.mean())
    if as_json:
        figures = {"error_c": error_c, "no_change_error_c": still_c, "trusted_share": share}
        print_json(
            {
                "forecasts": len(forecasts.time_s),
                **figures,
                "house": house,
                "impossible": impossible,
                **record,
            }
        )
        return
    if error_c is not None:
        note(f'forecasts miss the readings by {error_c:.3f} °C RMS; "no change", by {still_c:.3f}.')
    note(f"the thermostat would have trusted {share:.0%} of them.")
    if not impossible:
        words = (
            _HOUSE_WORDS[name].format(each) for name, each in house.items() if each is not None
        )
        note("by the last six hours, as the thermostat sees it, " + "; ".join(words) + ".")
    describe(record)


def _check_outputs(trace_file: Path, out: Path | None, plot: Path | None) -> None:
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {plot}: the name must end in .png, .svg or .pdf.")
    paths = [path.resolve() for path in (trace_file, out, plot) if path]
    if len(set(paths)) < len(paths):
        raise InputError("TRACE, --out and --plot name the same file. Give each its own.")


def _house(learner: Learner, trace: Trace) -> tuple[dict[str, float | None], list[str]]:
    """The fit in physical terms, and what is impossible about it."""
    fitted = fitted_house(learner)
    house = asdict(fitted) | {"lag_min": max(lag_min(learner), 0)}
    # Equipment that never ran still has its first guess, which is no finding.
    ran = {
        "cooling_c_per_h": (trace.running > 0).any(),
        "heating_c_per_h": (trace.running < 0).any(),
        "lag_min": trace.running.any(),
    }
    impossible = [text for name, text in fitted.impossibilities().items() if ran.get(name, True)]
    shown = {name: ran.get(name, True) and isfinite(value) for name, value in house.items()}
    return {name: house[name] if shown[name] else None for name in house}, impossible
