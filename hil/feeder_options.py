"""Put a run's homes on feeders, and check the options that name one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from math import nan

import numpy as np

from aggregator.errors import InputError
from aggregator.fleet.feeder_sizes import Noise
from aggregator.inputs.tables.table import listing, quote
from aggregator.models.feeders import MOST_FEEDERS, natural_order
from aggregator.programs.settings import MOST_KW
from hil.description import ROW_S, Experiment

_MOST_ROWS = 50_000_000
"""Of feeders.csv. So many take 1.2 GB of memory, and twice that of disk."""


def on_feeders(
    experiment: Experiment,
    count: int | None,
    home_feeders: Sequence[str],
    caps: Sequence[str],
    event_feeders: Sequence[str],
    spell: Callable[[str], str],
) -> Experiment:
    """`count` feeders take the homes in order, in equal parts. `caps` are as in `NAME=KW`."""
    homes = len(experiment.homes)
    if count and home_feeders:
        raise InputError(f"the homes file has a column feeder, so leave {spell('feeders')} out.")
    if count:
        home_feeders = [str(1 + home * count // homes) for home in range(homes)]
    elif not home_feeders:
        option = spell("feeder_cap" if caps else "event_feeder")
        raise InputError(f"{option} needs {spell('feeders')}, or homes with a column feeder.")
    sizes = Counter(home_feeders)
    names = sorted(sizes, key=natural_order)
    _check_sizes(experiment, sizes)

    def known(name: str, option: str) -> str:
        if (name := " ".join(name.split())) not in sizes:
            raise InputError(
                f"{spell(option)}: there is no feeder {quote(name)}. There are {listing(names)}."
            )
        return name

    caps_kw: dict[str, float] = {}
    for text in caps:
        name, cap_kw = _name_and_kw(text, spell("feeder_cap"))
        if caps_kw.setdefault(known(name, "feeder_cap"), cap_kw) != cap_kw:
            raise InputError(f"{spell('feeder_cap')} names two caps for {name}. Leave one out.")
    places = {name: at for at, name in enumerate(names)}
    order = np.argsort([places[name] for name in home_feeders], kind="stable")
    edges = pairwise(accumulate((sizes[name] for name in names), initial=0))
    return replace(
        experiment,
        homes=experiment.homes.take(order),
        feeders={name: slice(*rows) for name, rows in zip(names, edges, strict=True)},
        feeder_caps_kw=caps_kw,
        event_feeders=[*dict.fromkeys(known(name, "event_feeder") for name in event_feeders)],
        given_order=np.argsort(order),
    )


def _check_sizes(experiment: Experiment, sizes: Counter[str]) -> None:
    if len(sizes) > MOST_FEEDERS:
        raise InputError(f"{len(sizes):,} feeders are too many. Give at most {MOST_FEEDERS:,}.")
    if len(sizes) * (experiment.end_s - experiment.start_s) // ROW_S > _MOST_ROWS:
        raise InputError(
            f"feeders.csv has at most {_MOST_ROWS:,} rows. Give fewer feeders or days."
        )
    noise = Noise(experiment.privacy, experiment.config().fleet.largest_unit_kw, experiment.round_s)
    name, homes = sizes.most_common()[-1]
    if reason := noise.why_too_small([homes], noise.epsilon(list(sizes.values()))):
        raise InputError(
            f"feeder {name} is too small to be steered, because {reason}. Give more homes or fewer "
            "feeders, or put its homes on a neighbour."
        )


def _name_and_kw(text: str, option: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        cap_kw = float(number)
    except ValueError:
        cap_kw = nan
    if not (name and 0 < cap_kw <= MOST_KW):
        raise InputError(f"{option} {quote(text)}: give a feeder and kW above 0, as in 3=800.")
    return name, cap_kw
