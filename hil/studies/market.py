"""The studies of Li et al., section VI, on our thermostats."""

from dataclasses import dataclass, replace

import numpy as np

from aggregator.charts import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    chart,
    clock_axis,
    days,
    legend_above,
    svg,
)
from aggregator.models.series import Conditions, Floats
from aggregator.planning.auction import clear
from aggregator.programs.base import Program
from aggregator.programs.market import Market
from hil.experiment import Experiment, Outcome, run_experiment
from hil.figures import figures, means
from hil.studies.base import Findings, Section, usual_experiment
from hil.studies.bidders import BiddersBench
from hil.synthetic_day import at_flat_price
from shared.programs import PERIOD_S

_BASE_PRICE = 40.0
_MULTIPLES = (1.05, 1.1, 1.15, 1.2, 1.3)
_BIDS = {"full": "Full demand curve", "step": "Single step", "ramp": "Temperature ramp"}


class _FixedMultiple(Market):
    """Whenever demand at the base price would not fit, the price is a fixed multiple of it."""

    multiple = 1.0

    def _signal_price(self) -> float:
        fits = not self.clearing or self.clearing.outcome == "uncongested"
        return _BASE_PRICE * (1 if fits else self.multiple)

    def _announce(self) -> None:
        self.price_per_mwh = self._signal_price()


@dataclass(frozen=True)
class _PricedExperiment(Experiment):
    multiple: float = 1.0

    def make_program(self) -> Program:
        program = _FixedMultiple(super().make_program().setup)
        program.multiple = self.multiple
        return program


def study(day: Conditions, quick: bool) -> Findings:
    flat = at_flat_price(day, _BASE_PRICE)
    usual = usual_experiment("market", flat, 100 if quick else 1000)
    found = Findings("Bids, prices and a feeder's cap")
    runs = {
        name: _run(replace(usual, terms={**usual.terms, "bid": bid})) for bid, name in _BIDS.items()
    }
    runs["Wholesale price passed through"] = _run(_PricedExperiment(**vars(usual)))
    # As in the paper, the multiple is chosen with hindsight: the least that does best.
    tried = [
        _run(_PricedExperiment(**vars(usual), multiple=each))
        for each in _MULTIPLES[:: 4 if quick else 1]
    ]
    best = max(tried, key=lambda run: figures(run[0])["share_of_periods_under_cap"] or 0)
    runs[f"Fixed multiple, {best[0].price_per_mwh.max() / _BASE_PRICE:.3g}"] = best
    _mechanisms(found, runs, usual.terms["cap_kw"])
    _influence(found, runs[_BIDS["full"]][1], usual)
    learners = {
        "As shipped": runs[_BIDS["full"]],
        "First guess 50% off": _run(usual, guess_error=0.5),
        "Uniform sensor noise": _run(usual, uniform_noise=True),
    }
    _learning(found, learners)
    return found


def _run(
    experiment: Experiment, guess_error: float = 0, uniform_noise: bool = False
) -> tuple[Outcome, BiddersBench]:
    bench = BiddersBench(experiment, guess_error, uniform_noise)
    return run_experiment(experiment, bench), bench


def _mechanisms(
    found: Findings, runs: dict[str, tuple[Outcome, BiddersBench]], cap_kw: float
) -> None:
    rows = []
    with chart(4) as figure:
        axes = figure.subplots()
        for (name, (outcome, bench)), colour in zip(
            runs.items(), (BLUE, GREEN, ORANGE, GREY, PURPLE), strict=True
        ):
            measured = figures(outcome)
            under, over = measured["share_of_periods_under_cap"], measured["worst_overshoot"]
            found.figures[name] = {
                "under_cap": under,
                "worst_overshoot": over,
                "welfare_lost": bench.comfort_lost,
            }
            rows.append(
                (
                    name,
                    f"{under:.1%}",
                    f"{over:.1%}",
                    outcome.experiment.conditions.money(bench.comfort_lost),
                )
            )
            axes.plot(
                days(means(outcome.time_s, PERIOD_S)),
                means(outcome.power_kw, PERIOD_S),
                color=colour,
                lw=1.1,
                label=name,
            )
        axes.axhline(cap_kw, color=INK, ls="--", lw=1)
        axes.set_ylim(0.7 * cap_kw, 1.2 * cap_kw)
        axes.set_ylabel("kW")
        legend_above(axes)
        conditions = outcome.experiment.conditions
        clock_axis(
            axes, conditions.start_s + 10 * 3600, conditions.start_s + 22 * 3600, conditions.zone
        )
        drawn = svg(figure)
    text = (
        f"{len(outcome.log):,} two-node homes on learned models, a flat base price of "
        f"{_BASE_PRICE:g}, "
        "ε = 1, and a cap (dashed) at 90% of the baseline's highest hour. Welfare is lost when a "
        "room is off its setpoint; it is the comfort given up less the energy saved, valued by "
        "the occupants' own response curves. Passing the price through loses least by "
        "ignoring the cap."
    )
    header = "Mechanism", "Periods under the cap", "Worst overshoot", "Welfare lost"
    found.sections.append(
        Section("Five ways to price a congested feeder", text, drawn, header, rows)
    )


def _influence(found: Findings, bench: BiddersBench, usual: Experiment) -> None:
    """One bid at the top of the order or at the bottom moves the price as far as it can."""
    prices = max(bench.step_bids.values(), key=lambda each: each.mean())
    rated_kw, random = usual.homes.rated_kw, np.random.default_rng(0)

    def influence(size: int) -> float:
        homes = random.choice(len(prices), size, replace=False)
        cap_kw = rated_kw[homes].sum() / 2

        def price_with(own_price: float) -> float:
            bids: Floats = np.r_[own_price, prices[homes[1:]]]
            return clear(bids, rated_kw[homes], 0, cap_kw).price

        honest = price_with(prices[homes[0]])
        return max(abs(price_with(own) / honest - 1) for own in (prices.min(), prices.max()))

    sizes = [size for size in (10, 20, 50, 100, 200, 500, 1000) if size <= len(prices)]
    shares = [float(np.mean([influence(size) for _ in range(100)])) for size in sizes]
    found.figures["influence"] = dict(zip(sizes, shares, strict=True))
    with chart(2.8) as figure:
        axes = figure.subplots()
        axes.loglog(sizes, 100 * np.array(shares), "o-", color=BLUE)
        axes.set_title("Largest change of the price, %")
        axes.set_xlabel("Homes")
        axes.set_xticks(sizes, map(str, sizes))
        axes.yaxis.set_major_formatter("{x:g}")
        drawn = svg(figure)
    text = (
        "How far one home can move the clearing price by lying, as a mean over 100 fleets of "
        "each size."
    )
    found.sections.append(Section("One bidder's influence", text, drawn))


def _learning(found: Findings, runs: dict[str, tuple[Outcome, BiddersBench]]) -> None:
    rows = []
    for name, (outcome, bench) in runs.items():
        error, under = (
            float(np.mean(bench.price_errors)),
            figures(outcome)["share_of_periods_under_cap"],
        )
        found.figures[name] = {"bid_price_error": error, "under_cap": under}
        rows.append((name, f"{error:.2%}", f"{under:.1%}"))
    text = (
        "The price of eq. 18 from the learned model against that from the true house, each hour"
        " after a day of learning."
    )
    header = "Learner", "Mean error of the bid price", "Periods under the cap"
    found.sections.append(Section("Learning from a bad start", text, "", header, rows))
