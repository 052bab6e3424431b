"""`thermoflock verify`: test a home's meter against its dispatch, and measure the test's errors."""

from datetime import date, datetime, timedelta
from pathlib import Path

import click
import numpy as np

from aggregator import charts
from aggregator.analysis.appliances.portfolio import VEHICLE_KW
from aggregator.analysis.appliances.verification import (
    MeterTest,
    fewest_days,
    flagged_days,
    synthetic_home,
)
from aggregator.cli.answers import plot_option, plotted, print_table
from aggregator.cli.inputs import DAY, FILE, date_order_option, timezone_option
from aggregator.cli.options import Number, seed_option
from aggregator.cli.output import json_option, note, print_json
from aggregator.errors import InputError
from aggregator.inputs.meter import MeterDays, read_meter
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.zones import parse_zone
from aggregator.models.series import Floats

_SYNTHETIC_DAYS = 731


@click.command()
@click.argument("meter", type=FILE, required=False)
@click.option("--day", type=DAY, metavar="YYYY-MM-DD", help="The day to test. Default: the last.")
@timezone_option
@date_order_option
@click.option(
    "--false-alarms",
    type=Number(0.005, 0.5),
    default=0.05,
    show_default=True,
    metavar="SHARE",
    help="The share of honest days that may be flagged.",
)
@click.option(
    "--charger-kw", type=Number(0.1, 100), metavar="KW", help="Of the synthetic home. Default: 1.1."
)
@seed_option
@plot_option
@json_option
def verify(
    meter: Path | None,
    day: datetime | None,
    timezone: str | None,
    date_order: str | None,
    false_alarms: float,
    charger_kw: float | None,
    seed: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Test whether a home's meter shows that it obeyed its dispatch.

    METER has the columns time, meter_kw and dispatched_kw. The days before the one tested teach the
    home's other load. Without a file, a synthetic home is tested.
    """
    if meter and charger_kw:
        raise click.UsageError("--charger-kw is for the synthetic home. Leave it out.")
    if meter:
        home = read_meter(meter, Choices(note, zone=parse_zone(timezone), date_order=date_order))
    else:
        note("no meter file was given, so the home is synthetic.")
        days = [date(2024, 1, 1) + timedelta(n) for n in range(_SYNTHETIC_DAYS)]
        home = MeterDays(days, *synthetic_home(len(days), charger_kw or VEHICLE_KW, seed))
    place, tested = meter or "the synthetic home", day.date() if day else home.days[-1]
    if tested not in home.days:
        raise InputError(f"{place}: it has no {tested}. Give a --day up to {home.days[-1]}.")
    at, other_kw = home.days.index(tested), home.meter_kw - home.dispatched_kw
    hours = np.flatnonzero(np.isfinite(other_kw[at]))
    # A day on which the clocks go forward lacks one hour.
    if len(hours) < 23:
        raise InputError(
            f"{place}: {tested} has only {len(hours)} whole hours. Give another --day."
        )
    if len(hours) < 24:
        note(f"{place}: {tested} lacks an hour, so the other 23 are tested.")
    earlier = np.flatnonzero(np.isfinite(other_kw[:at, hours]).all(axis=1))
    if len(earlier) < (needed := fewest_days(false_alarms)):
        raise InputError(
            f"{place}: it has {len(earlier)} whole days before {tested}, and --false-alarms "
            f"{false_alarms:g} needs {needed}. Give more days, a later --day or a higher share."
        )
    if len(earlier) < at:
        note(f"{place}: left out {at - len(earlier)} of the earlier days, which lack an hour.")
    history = np.ix_(earlier, hours)
    test = MeterTest.learn(other_kw[history], false_alarms)
    distance = float(test.distance(other_kw[at, hours]))
    flagged = flagged_days(other_kw[history], home.dispatched_kw[history], false_alarms)
    rates = {name: count / tried if tried else None for name, (count, tried) in flagged.items()}
    if plot:
        _draw(plot, home, at, hours, other_kw[history], rates)
    passed = distance <= test.threshold
    if as_json:
        found = {name: {"days": flagged[name][1], "flagged_share": rates[name]} for name in rates}
        verdict = {"passed": passed, "distance": distance, "threshold": test.threshold}
        print_json({"day": str(tested), **verdict, "conduct": found})
        return
    click.echo(
        f"{tested} {'passes' if passed else 'is flagged'}: its distance is {distance:.1f}, "
        f"against a threshold of {test.threshold:.1f}.\n"
    )
    rows = [
        (name.replace("_", " "), str(flagged[name][1]), "" if rate is None else f"{rate:.1%}")
        for name, rate in rates.items()
    ]
    print_table(("If the appliance", "Earlier days", "Flagged"), rows)


def _draw(
    path: Path,
    home: MeterDays,
    at: int,
    hours: np.typing.NDArray[np.intp],
    usual_kw: Floats,
    rates: dict[str, float | None],
) -> None:
    edges, (low_kw, high_kw) = np.arange(25), np.full((2, 24), np.nan)
    low_kw[hours], high_kw[hours] = np.percentile(usual_kw, [5, 95], axis=0)
    asked_kw = home.dispatched_kw[at]
    with plotted(path, 6.5) as figure:
        power, shares = figure.subplots(2, height_ratios=(2, 1))
        power.bar(
            edges[:-1] + 0.5,
            high_kw - low_kw,
            1,
            low_kw + asked_kw,
            color="#c5dbef",
            label="Dispatch plus the other load of 9 days in 10",
        )
        power.stairs(asked_kw, edges, baseline=None, color=charts.BLUE, label="Dispatch")
        power.stairs(home.meter_kw[at], edges, baseline=None, color=charts.ORANGE, label="Meter")
        power.set(title=f"{home.days[at]}, kW", xlabel="Hour", xticks=edges[::3], xlim=(0, 24))
        charts.legend_above(power)
        known = {name.replace("_", " "): 100 * r for name, r in rates.items() if r is not None}
        bars = shares.barh(list(known), list(known.values()), color=charts.GREY)
        shares.bar_label(bars, fmt=" %.1f")
        shares.set(title="Earlier days flagged if the appliance…, %", xlim=(0, 108))
        shares.invert_yaxis()
