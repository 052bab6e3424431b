"""Notice a cohort that is not being tallied, and say why."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from aggregator.service.alerts.active import Alerts
from aggregator.tally.rounds import CohortSum

_LEAST_ROUNDS = 3
_MISSING_SHARE, _MISSING_S = 0.5, 600
"""After a broker's restart, a large cohort takes minutes to connect again."""
_CHECK = (
    "Check that it runs, that its clock is right, and that the broker has been reloaded. Its log "
    "says if its policy refuses the rounds."
)
_REFUSALS = {
    "signature": "They are not from the collector that the fleet knows. Run its successor.",
    "not enrolled": "Its collector's roster has a device that the fleet does not know.",
}


class CohortRound(NamedTuple):
    """How one cohort did in a round."""

    cohort: int
    enrolled: int
    present: int
    quorum: int
    answer: CohortSum | None
    refusal: str | None
    """Why its sum was not used, if one came."""
    revoked: int
    """How many revoked devices its sum had."""

    @property
    def reporting(self) -> int:
        return self.answer.turnout if self.answer else 0

    @property
    def tallied(self) -> bool:
        return bool(self.answer and self.answer.sums is not None and not self.refusal)


class CohortWatch:
    def __init__(self, alerts: Alerts, min_cohort: int) -> None:
        self.broken: list[int] = []
        """The cohorts whose collectors are silent, or give sums that cannot be used."""
        self._alerts, self._min_cohort = alerts, min_cohort
        self._troubled: dict[int, tuple[int, int]] = {}
        """For each cohort in trouble: for how many rounds, and since when."""
        self._untallied_rounds = 0

    def note_round(
        self,
        time_s: int,
        cohorts: Sequence[CohortRound],
        causes: Mapping[int, str],
        resting: Collection[int] = (),
    ) -> None:
        """`causes` has what is known of collectors that could not be started.

        The `resting` cohorts had no round, and are given as they were in their last.
        """
        any_tallied = any(each.tallied for each in cohorts)
        self._untallied_rounds = 0 if any_tallied else self._untallied_rounds + 1
        troubled, texts, broken = {}, {}, []
        for each in cohorts:
            fault = _fault(each, causes.get(each.cohort))
            if text := fault or (any_tallied and _shortfall(each)):
                rounds, since_s = self._troubled.get(each.cohort, (0, time_s))
                rounds += each.cohort not in resting
                troubled[each.cohort] = rounds, since_s
                raised = f"cohort {each.cohort}" in self._alerts.active()
                if raised or (
                    rounds >= _LEAST_ROUNDS and (fault or time_s - since_s >= _MISSING_S)
                ):
                    texts[str(each.cohort)] = text
                    broken += [each.cohort] * bool(fault)
        self._troubled, self.broken = troubled, broken
        self._alerts.set_all("cohort ", texts)
        self._alerts.set_all(
            "revoked ", {str(each.cohort): _revoked(each) for each in cohorts if each.revoked}
        )
        unexplained = self._untallied_rounds >= _LEAST_ROUNDS and not troubled
        self._alerts.set("tally", self._no_quorum(cohorts) if unexplained else None)

    def note_no_broker(self) -> None:
        """In place of `note_round`. The broker has its own alert, and these stay as they are."""
        self._troubled, self._untallied_rounds = (
            {},
            self._untallied_rounds * ("tally" in self._alerts.active()),
        )

    def _no_quorum(self, cohorts: Sequence[CohortRound]) -> str:
        reporting, enrolled = (
            sum(each.reporting for each in cohorts),
            sum(each.enrolled for each in cohorts),
        )
        return (
            f"The fleet cannot be measured, as a cohort needs at least {self._min_cohort} homes "
            f"to report. Of {enrolled:,} enrolled, {reporting:,} are reporting."
        )


def _fault(each: CohortRound, cause: str | None) -> str | None:
    untallied = f"so its {each.present:,} homes are steered but not measured"
    if each.refusal == "implausible":
        return (
            f"The sums of cohort {each.cohort} cannot be true, {untallied}. A device may have a "
            "damaged key, or one from an earlier collector."
        )
    if each.refusal:
        advice = _REFUSALS.get(each.refusal, f"The reason is: {each.refusal}.")
        return f"The sums of cohort {each.cohort} are refused, {untallied}. {advice}"
    if each.answer:
        return None
    cause = cause or _CHECK
    return (
        f"The collector of cohort {each.cohort} is silent, so its {each.present:,} homes are not "
        f"measured. If it runs their broker, they are not steered either. {cause}"
    )


def _shortfall(each: CohortRound) -> str | None:
    if not each.present or (each.tallied and each.reporting >= _MISSING_SHARE * each.present):
        return None
    consequence = "" if each.tallied else f" It needs {each.quorum:,} to be measured."
    share = f"{each.reporting:,} of its {each.present:,} homes"
    return f"In cohort {each.cohort} only {share} are reporting.{consequence}"


def _revoked(each: CohortRound) -> str:
    return (
        f"Revoked devices are still being counted in cohort {each.cohort}: {each.revoked:,}. "
        "Reload the broker's settings, and revoke them at the collector too."
    )
