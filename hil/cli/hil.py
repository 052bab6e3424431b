"""`thermoflock hil`: run scenarios on simulated homes, on MicroPython or on boards."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from aggregator.cli.image import PASSWORD_VARIABLE, wifi_password
from aggregator.cli.inputs import FILE
from aggregator.cli.options import seed_option
from aggregator.cli.output import json_option, print_json
from aggregator.cli.settings import flag, setting_options
from aggregator.errors import InputError
from aggregator.imaging.image import FLASH_SIZES_MB, Flash
from hil.arguments import daily_switches, made_up_inputs, parse_switches, terms_by_program
from hil.cli.running import FOLDER, prepare, switch_option
from hil.experiment import Experiment
from hil.link.image import lab_files
from hil.plant.heat_pumps import MODES
from hil.scenarios.checking import check_bench, usb_ports
from hil.scenarios.format import load_bench, load_scenario, suite
from hil.scenarios.outputs import Result, junit_xml, summary, verdict_page
from hil.scenarios.running import Verdict, run_scenario

_BENCH = "simulated|virtual|ochre|FILE"


@click.group()
def hil() -> None:
    """Test firmware against simulated buildings."""


@hil.command("list")
def list_scenarios() -> None:
    """Name the scenarios of the acceptance suite."""
    for name in suite():
        click.echo(f"{name:<18}{load_scenario(name).about}")


@hil.command()
@click.argument("scenarios", nargs=-1, required=True)
@click.option("--bench", default="simulated", show_default=True, metavar=_BENCH)
@click.option("--mode", type=click.Choice(MODES), help="Of the homes, whatever a scenario says.")
@switch_option
@setting_options
@seed_option
@click.option("--out", type=FOLDER, default="out/hil", show_default=True, help="For the reports.")
@json_option
def run(
    scenarios: tuple[str, ...],
    bench: str,
    seed: int,
    out: Path,
    as_json: bool,
    switches: tuple[str, ...],
    mode: str | None = None,
    **settings: Any,
) -> None:
    """Run scenarios: files, names from `hil list`, or `all` for the suite.

    It writes report.html and junit.xml, and exits 1 unless each passed or was skipped.
    """
    attached = load_bench(bench)
    names = [name for given in scenarios for name in (suite() if given == "all" else [given])]
    loaded = [(Path(name).stem, load_scenario(name)) for name in names]
    changes = parse_switches(switches)
    inputs = made_up_inputs(changes.values())
    given = {name: value for name, value in settings.items() if value is not None} | inputs
    by_program = terms_by_program(changes.values(), given, flag)

    def switching(experiment: Experiment) -> Experiment:
        at_times = {at: by_program[name] for at, name in changes.items()}
        span, own = (experiment.start_s, experiment.end_s), experiment.switches
        more = daily_switches(own[0].terms, at_times, experiment.conditions, span)
        every = sorted([*own, *more], key=lambda switch: switch.time_s)
        return replace(experiment, terms={**experiment.terms, **inputs}, switches=every)

    prepare(out)
    results = []
    for name, scenario in loaded:
        verdict = Verdict("skipped", notes=[f"It is written for {scenario.houses.mode} mode."])
        if fitting := scenario.in_mode(mode or scenario.houses.mode):
            verdict = run_scenario(fitting, attached, seed, switching)
        results.append(Result(name, scenario, verdict))
        click.echo(f"{verdict.status:<8}{name}  {verdict}".rstrip(), err=as_json)
    (out / "junit.xml").write_bytes(junit_xml(results, attached.kind))
    (out / "report.html").write_text(verdict_page(results, attached.kind, seed), encoding="utf-8")
    if as_json:
        print_json(
            {
                "scenarios": [
                    {"name": name, "status": each.status, "detail": str(each)}
                    for name, _, each in results
                ]
            }
        )
    else:
        click.echo(f"{summary(results)}. The report is {out / 'report.html'}")
    sys.exit(any(result.verdict.status in ("failed", "error") for result in results))


@hil.command()
@click.option("--bench", default="virtual", show_default=True, metavar=_BENCH)
def check(bench: str) -> None:
    """List the USB serial ports, and say what is wrong with a bench."""
    attached = load_bench(bench)
    click.echo(
        "\n".join(f"port    {port}" for port in usb_ports()) or "No USB serial port is attached."
    )
    failed = False
    for found in check_bench(attached):
        click.echo(f"{'ok' if found.passed else 'wrong':<8}{found.text}")
        failed |= not found.passed
    sys.exit(failed)


@hil.command()
@click.option("--micropython", type=FILE, required=True, help="MicroPython's .bin for the chip.")
@click.option(
    "--wifi",
    required=True,
    metavar="SSID",
    help=f"The password is asked for, or taken from {PASSWORD_VARIABLE}.",
)
@click.option("--flash-mb", type=click.Choice(FLASH_SIZES_MB), default=4, show_default=True)
@click.option("--out", type=FILE, required=True, help="Where to write the image.")
def image(micropython: Path, wifi: str, flash_mb: int, out: Path) -> None:
    """Build the lab's image, which obeys the serial link. Never put it in a home."""
    base = Flash.of_micropython(micropython)
    if out.exists() and out.samefile(micropython):
        raise InputError(f"--out {out} is the MicroPython file. Give the image another name.")
    base.with_files(lab_files(base.chip, wifi, wifi_password()), flash_mb).save(out)
    click.echo(f"Wrote {out} for an {base.chip.name}. Next: `thermoflock flash {out} --port PORT`.")
