"""Real-time scheduling against a purchase (Alizadeh et al., section VI-C).

A scheduler is given counts only: the arrivals so far, and what each cluster has done.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggregator.analysis.appliances.cluster import Cluster
from aggregator.analysis.appliances.settlement import Market, cheapest_decisions
from aggregator.models.series import Floats


@dataclass(frozen=True)
class Known:
    """What the aggregator knows of a cluster as a step begins."""

    cluster: Cluster
    arrivals: Floats
    """As counted up to this step, and as expected after it."""
    done: Floats


Scheduler = Callable[[Sequence[Known], Market, Floats], list[Floats]]
"""Gives each cluster's decisions for this step. The market and the purchase begin with it."""


def model_predictive(known: Sequence[Known], market: Market, purchase_kw: Floats) -> list[Floats]:
    """The first step of the cheapest plan for the rest, if the arrivals are as expected."""
    parts = [k.cluster.plasticity(k.arrivals).after(k.done) for k in known]
    plans = cheapest_decisions(parts, market, purchase_kw)
    return [plan[: k.cluster.width] for k, plan in zip(known, plans, strict=True)]


def earliest_deadline(known: Sequence[Known], market: Market, purchase_kw: Floats) -> list[Floats]:
    """Serve what cannot wait, then what can wait least, until this step's purchase is used."""
    decisions, queue, spare_kw = [], [], purchase_kw[0]
    for index, k in enumerate(known):
        least, offers = k.cluster.offers(k.arrivals, k.done)
        rest = k.cluster.plasticity(k.arrivals).after(k.done)
        each_kw = rest.load_kw[:1, : len(least)].toarray()[0]
        spare_kw -= rest.fixed_kw[0] + each_kw @ least
        decisions.append(least)
        queue += [(last, index, change, each_kw @ change) for last, change in offers]
    for _, index, change, power_kw in sorted(queue, key=lambda entry: entry[0]):
        if spare_kw <= 0:
            break
        decisions[index] += change * (1 if power_kw <= spare_kw else spare_kw / power_kw)
        spare_kw -= power_kw
    return decisions


@dataclass(frozen=True)
class Served:
    purchase_kw: Floats
    load_kw: Floats
    late: int


def serve_day(
    clusters: Sequence[Cluster],
    arrivals: Sequence[Floats],
    market: Market,
    purchase_kw: Floats,
    scheduler: Scheduler,
    random: np.random.Generator,
) -> Served:
    """Schedule step by step, while each simulated appliance draws its own lot at each broadcast."""
    steps = len(purchase_kw)
    crowds = [c.crowd(counts, random) for c, counts in zip(clusters, arrivals, strict=True)]
    done = [np.zeros((steps, cluster.width)) for cluster in clusters]
    for now in range(steps):
        known = [
            Known(c, np.concatenate([counts[: now + 1], c.expected[now + 1 :]]), past[:now])
            for c, counts, past in zip(clusters, arrivals, done, strict=True)
        ]
        ahead = replace(market, price_per_mwh=market.price_per_mwh[now:])
        decisions = scheduler(known, ahead, purchase_kw[now:])
        for crowd, wanted, past in zip(crowds, decisions, done, strict=True):
            past[now] = crowd.obey(wanted, past[:now])
    loads_kw = [
        cluster.plasticity(counts).load_kw @ past.ravel()
        for cluster, counts, past in zip(clusters, arrivals, done, strict=True)
    ]
    return Served(purchase_kw, np.sum(loads_kw, axis=0), sum(crowd.late() for crowd in crowds))
