"""Verdicts as JUnit XML and as a page."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from aggregator.charts import BLUE, GREEN, ORANGE, chart, svg
from hil.report.page import TEMPLATES
from hil.scenarios.format import Scenario
from hil.scenarios.measures import STEP_S
from hil.scenarios.running import Verdict
from hil.scenarios.stage import AIR, CALLED, SETPOINT, TOLERANCE

_ELEMENTS = {"failed": "failure", "error": "error", "skipped": "skipped"}


class Result(NamedTuple):
    name: str
    scenario: Scenario
    verdict: Verdict


def summary(results: Sequence[Result]) -> str:
    counts = Counter(result.verdict.status for result in results)
    return ", ".join(f"{count} {status}" for status, count in counts.items())


def junit_xml(results: Sequence[Result], bench: str) -> bytes:
    counts = Counter(result.verdict.status for result in results)
    totals = {
        "tests": len(results),
        "failures": counts["failed"],
        "errors": counts["error"],
        "skipped": counts["skipped"],
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(count) for key, count in totals.items()}, name=f"{bench} bench"
    )
    for name, _, verdict in results:
        case = ElementTree.SubElement(
            suite, "testcase", classname=bench, name=_legal(name), time=f"{verdict.seconds:.2f}"
        )
        if not verdict.passed:
            ElementTree.SubElement(case, _ELEMENTS[verdict.status], message=_legal(str(verdict)))
    xml: bytes = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    return xml


def _legal(text: str) -> str:
    """XML cannot hold control characters, even escaped, and a board may say anything."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", "?", text)


def verdict_page(results: Sequence[Result], bench: str, seed: int) -> str:
    charts = [_chart(result) if len(result.verdict.record) else "" for result in results]
    page = TEMPLATES.get_template("verdict.html")
    return page.render(
        results=list(zip(results, charts, strict=True)),
        summary=summary(results),
        bench=bench,
        seed=seed,
    )


def _chart(result: Result) -> str:
    record = result.verdict.record
    minutes, homes = np.arange(len(record)) * STEP_S / 60, record.shape[2]
    with chart(2.8 + 0.12 * homes) as figure:
        air, relays = figure.subplots(2, sharex=True, height_ratios=[2.2, 0.3 + 0.12 * homes])
        setpoint_c, tolerance_c = record[:, SETPOINT, 0], record[:, TOLERANCE, 0]
        air.fill_between(
            minutes,
            setpoint_c - tolerance_c,
            setpoint_c + tolerance_c,
            color=GREEN,
            alpha=0.13,
            lw=0,
        )
        air.plot(minutes, record[:, AIR], color=BLUE, lw=1, alpha=0.8)
        air.set_title("True air temperature of the homes under test in their comfort band, °C")
        for home in range(homes):
            for mode, colour in (1, BLUE), (-1, ORANGE):
                relays.fill_between(
                    minutes, home, home + 0.8, record[:, CALLED, home] == mode, color=colour, lw=0
                )
        relays.set(
            yticks=[], ylim=(0, homes), xlim=(0, minutes[-1]), xlabel="Minutes", ylabel="Relay"
        )
        for event in result.scenario.event:
            end = event.at_min + (event.for_min or 0)
            air.axvspan(event.at_min, end, color=ORANGE, alpha=0.15)
            where = {"xycoords": ("data", "axes fraction"), "va": "top", "fontsize": 9}
            air.annotate(" " + event.kind.replace("_", " "), (event.at_min, 0.99), **where)  # type: ignore[arg-type]
        return svg(figure)
