"""Choose the cohorts of devices that are enrolled by feeder. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple

from aggregator.fleet.feeder_sizes import neighbour_of
from aggregator.fleet.feeders import Assignment
from aggregator.inputs.feeder_names import one_spelling
from aggregator.models.feeders import UNASSIGNED, in_words, natural_order

FULL_COHORT = 10_000
"""One small machine collects so many. A feeder with more gets another cohort."""


class Wish(NamedTuple):
    feeder: str
    """Empty if none is given."""
    cohort: int | None = None


class Placement(NamedTuple):
    cohorts: list[int]
    """One for each wish."""
    assignment: Assignment
    notes: list[str]


class Roll(NamedTuple):
    """The fleet as it is."""

    sizes: Mapping[int, int]
    """The devices in each cohort that has a collector."""
    assignment: Assignment
    fewest_homes: int
    makes_cohorts: bool
    """In a split fleet, another party has to set up each one's collector."""


def place(wishes: Sequence[Wish], roll: Roll) -> Placement:
    """Nothing is refused, since a list from before feeders may have a column of that name."""
    names = one_spelling((each.feeder for each in wishes), [*roll.assignment.names, UNASSIGNED])
    wishes = [Wish(name, each.cohort) for name, each in zip(names, wishes, strict=True)]
    feeder_of, notes = _with_given_cohorts(wishes, roll)
    sizes = Counter(roll.sizes) + Counter(each.cohort for each in wishes if each.cohort)
    taken = {*roll.sizes, *sizes, *feeder_of}
    # Cohort 1 is where a device goes for which nothing is given.
    unused = (cohort for cohort in count(2) if cohort not in taken)
    waiting = Counter(feeder or UNASSIGNED for feeder, cohort in wishes if not cohort)

    def cohort_with_room(feeder: str, homes: int) -> int | None:
        own = [cohort for cohort, name in feeder_of.items() if name == feeder]
        emptiest = min(own, key=lambda cohort: sizes[cohort], default=None)
        full = emptiest is None or sizes[emptiest] + homes > FULL_COHORT
        if full and roll.makes_cohorts and homes >= roll.fewest_homes:
            feeder_of[emptiest := next(unused)] = feeder
        return emptiest

    chosen: dict[str, int] = {}
    for feeder in sorted(waiting.keys() - {UNASSIGNED}, key=natural_order):
        if cohort := cohort_with_room(feeder, waiting[feeder]):
            chosen[feeder] = cohort
    unplaced = sorted(waiting.keys() - chosen.keys() - {UNASSIGNED}, key=natural_order)
    large = set(feeder_of.values()) if roll.makes_cohorts else set()
    on_none = waiting[UNASSIGNED] + sum(n for cohort, n in sizes.items() if cohort not in feeder_of)
    if large and waiting[UNASSIGNED] and on_none < roll.fewest_homes:
        unplaced.append(UNASSIGNED)
    for feeder in unplaced:
        if neighbour := neighbour_of(feeder, large, roll.assignment.neighbours):
            chosen[feeder] = cohort_with_room(neighbour, 0) or 1
            whose = "that name no feeder" if feeder == UNASSIGNED else f"of feeder {feeder}"
            notes.append(
                f"the homes {whose} are put on feeder {neighbour}, because there are only "
                f"{waiting[feeder]}, and a cohort needs {roll.fewest_homes} for its quorum. Before "
                "their boards are flashed, `thermoflock feeders move` takes them to another."
            )
    usual = min(roll.sizes.keys() - feeder_of.keys(), default=0) if 1 in feeder_of else 1
    usual = usual or (next(unused) if roll.makes_cohorts else 1)
    if left := [feeder for feeder in unplaced if feeder not in chosen]:
        reason = f"a feeder needs {roll.fewest_homes} homes at once, for its cohort's quorum"
        if not roll.makes_cohorts:
            reason = "in a split fleet each needs a collector, whose number goes in a column cohort"
        where = f"feeder {feeder_of[usual]}" if usual in feeder_of else "no feeder"
        notes.append(f"the homes of {in_words(left)} are on {where}, because {reason}.")
    cohorts = [cohort or chosen.get(feeder or UNASSIGNED, usual) for feeder, cohort in wishes]
    return Placement(cohorts, roll.assignment._replace(feeder_of=feeder_of), notes)


def _with_given_cohorts(wishes: Sequence[Wish], roll: Roll) -> tuple[dict[int, str], list[str]]:
    """A new cohort is on a feeder if all of its homes are."""
    feeder_of, notes = dict(roll.assignment.feeder_of), []
    wished = defaultdict[int, set[str]](set)
    for feeder, cohort in wishes:
        if cohort and feeder:
            wished[cohort].add(feeder)
    for cohort, feeders in sorted(wished.items()):
        present = feeder_of.get(cohort, UNASSIGNED)
        if feeders == {present}:
            continue
        if len(feeders) == 1 and cohort not in feeder_of and not roll.sizes.get(cohort):
            (feeder_of[cohort],) = feeders
        else:
            stays = f"feeder {present}" if cohort in feeder_of else "no feeder"
            notes.append(
                f"cohort {cohort} stays on {stays}, though homes of "
                f"{in_words(sorted(feeders - {present}, key=natural_order))} are put in it. "
                "A cohort is on one feeder. `thermoflock feeders assign` changes which."
            )
    return feeder_of, notes
