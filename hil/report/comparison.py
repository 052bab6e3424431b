"""thermoflock beside the baseline and the rivals, as the report and the terminal show it."""

from collections.abc import Mapping
from typing import Any

from aggregator.models.feeders import in_words
from hil.experiment import Outcome
from hil.feeder_figures import feeder_figures
from hil.figures import Figures, event_figures, peak_figures
from hil.plant.heat_pumps import HeatPumps
from hil.plant.stock import Stock

_RUNS = {"": "thermoflock", "baseline_": "Left alone", "setback_": "Setback", "timer_": "Timer"}
"""By the prefix of their figures."""


def comparison(outcome: Outcome, figures: Figures) -> list[list[str]]:
    """A table with its header. A figure that does not apply is a dash."""
    runs = [prefix for prefix in _RUNS if f"{prefix}cost" in figures]

    def row(label: str, name: str, pattern: str, against_baseline: int = 0) -> list[str]:
        """`against_baseline` is 1 to show the share above the baseline's, and -1 that below."""
        usual, cells = figures.get(f"baseline_{name}") or 0, []
        for value in (figures.get(prefix + name) for prefix in runs):
            if against_baseline:
                value = against_baseline * ((value or 0) / usual - 1) if usual > 0 else None
            cells.append("–" if value is None else pattern.format(value))
        return [label, *cells]

    money = outcome.experiment.conditions.money
    rows = [
        ["", *(_RUNS[prefix] for prefix in runs)],
        ["Cost", *(money(figures[f"{prefix}cost"] or 0) for prefix in runs)],
        row("Saved", "cost", "{:z.1%}", -1),
        row("Energy, kWh", "energy_kwh", "{:,.0f}"),
        row("Five-minute peak, kW", "peak_kw", "{:,.0f}"),
        row("Peak against the baseline's", "peak_kw", "{:+z.0%}", 1),
        row("Largest step in ten minutes", "largest_step", "{:.0%}"),
        row("Travel against the baseline's", "travel", "{:.1f}"),
        row("Mean room against the baseline's, °C", "mean_shift_c", "{:+z.2f}"),
        row("The same by night, °C", "night_shift_c", "{:+z.2f}"),
        row("Discomfort a home, °C·h", "discomfort_c_h", "{:,.1f}"),
        row("Furthest outside a band, °C", "worst_excursion_c", "{:.2f}"),
        row("The most added to that in any room, °C", "added_excursion_c", "{:z.2f}"),
        row("Compressor starts an hour", "starts_per_hour", "{:.1f}"),
    ]
    if outcome.experiment.peaks:
        savings = (money(figures.get(f"{run}peak_saving") or 0) for run in runs)
        rows.insert(3, ["Saved in the grid's peaks, beside that", *savings])
    if figures.get("bill") is not None:
        rows.insert(3, ["Members' bills", *(money(figures[f"{run}bill"] or 0) for run in runs)])
    if isinstance(homes := outcome.experiment.homes, HeatPumps):
        after = [each[0] for each in rows].index("Energy, kWh") + 1
        rows.insert(after, row("Of that, resistance heat", "auxiliary_kwh", "{:,.0f}"))
        if homes.gap_c.any():
            rows.append(row("Changeovers a home and day", "changeovers_per_day", "{:.2f}"))
    if isinstance(homes, Stock):
        rows.append(row("Overrides a home and day", "overrides_per_day", "{:.2f}"))
    return rows


def event_table(outcome: Outcome) -> list[list[str]]:
    """A header, and a row for each called event."""

    def kw(value: float | None) -> str:
        return "–" if value is None else f"{value:z,.0f}"

    def interval(low_kw: float | None, high_kw: float | None) -> str:
        return "–" if low_kw is None else f"{kw(low_kw)} to {kw(high_kw)}"

    header = ["Event, in kW", "Offered", "Shed", "Hour by hour", "Measured", "90% interval"]
    return [[*header, "The timer's hours"]] + [
        [
            f"{each['start'][:10]} {each['start'][11:16]} to {each['end'][11:16]}"
            + (f", {in_words(each['feeders'])}" if "feeders" in each else ""),
            *(kw(each[key]) for key in ("offered_kw", "shed_kw")),
            " / ".join(map(kw, each["hourly_shed_kw"])),
            kw(each["measured_kw"]),
            interval(each["measured_low_kw"], each["measured_high_kw"]),
            " / ".join(map(kw, each.get("timer_hourly_shed_kw", [None]))),
        ]
        for each in event_figures(outcome)
    ]


def feeder_table(outcome: Outcome) -> list[list[str]]:
    """A header, and a row for each feeder. Those with a cap come first."""
    feeders = sorted(feeder_figures(outcome), key=lambda each: not each["cap_kw"])
    columns = {
        "homes": ("Homes", ",.0f"),
        "peak_kw": ("Peak, kW", ",.0f"),
        "baseline_peak_kw": ("Left alone", ",.0f"),
        "energy_kwh": ("Energy, kWh", ",.0f"),
        "baseline_energy_kwh": ("Left alone", ",.0f"),
    }
    if outcome.experiment.feeder_caps_kw:
        columns |= {
            "cap_kw": ("Cap, kW", ",.0f"),
            "share_of_periods_under_cap": ("Periods under it", ".1%"),
            "congested_use": ("Used while it binds", ".1%"),
        }
    return [["Feeder", *(title for title, _ in columns.values())]] + [
        [
            each["feeder"],
            *(
                "–" if each.get(key) is None else format(each[key], form)
                for key, (_, form) in columns.items()
            ),
        ]
        for each in feeders
    ]


def peak_table(outcome: Outcome) -> list[list[str]]:
    """A header, and a row for each of the grid's peaks."""
    header = ["The grid's peak", "Load, MW", "Called", "Baseline, kW", "Shed, kW", "Saved"]
    return [header] + [
        [
            f"{each['start'][:10]} {each['start'][11:16]}",
            f"{each['load_mw']:,.0f}",
            "yes" if each["called"] else "no",
            *(f"{each[key]:z,.0f}" for key in ("baseline_kw", "shed_kw")),
            outcome.experiment.conditions.money(each["saving"]),
        ]
        for each in peak_figures(outcome)
    ]


def accounts(outcome: Outcome, figures: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What the aggregator bought and what it stated, each with a label and beside the truth."""
    money, lines = outcome.experiment.conditions.money, []
    if any(terms.given().get("objective") == "total" for terms in outcome.experiment.all_terms):
        lines.append(("Steered", f"{figures['steered_share']:.1%} of the time, under total"))
    if outcome.experiment.peaks:
        peaks, rule = peak_figures(outcome), outcome.experiment.peaks[0].rule
        held = sum(each["called"] for each in peaks)
        line = f"{figures['peak_calls']} calls held {held} of {len(peaks)}"
        line += f", and saved {money(figures['peak_saving'])} of the charge under {rule.name}"
        lines.append(("Peaks", line))
    if tariff := outcome.experiment.tariff:
        change = figures["bill"] - figures["baseline_bill"]
        line = f"{money(abs(change))} {'more' if change > 0 else 'less'}, at {tariff.name}"
        lines.append(("Revenue", line))
    if (bought_kwh := figures.get("purchased_kwh")) is not None:
        used_kwh = figures["energy_kwh"]
        miss = f" ({bought_kwh / used_kwh - 1:+z.1%})" if used_kwh else ""
        line = f"{bought_kwh:,.0f} kWh bought{miss}, and {used_kwh:,.0f} kWh used"
        lines.append(("Purchase", line))
    if (stated := figures.get("stated_saving")) is not None:
        saved = figures["baseline_cost"] - figures["cost"]
        lines.append(("Statement", f"a saving of {money(stated)}, and in truth {money(saved)}"))
    return lines
