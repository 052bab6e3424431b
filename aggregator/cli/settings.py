"""The programs' settings, as a command's options."""

import click

from aggregator.cli.inputs import Command
from aggregator.cli.options import Number
from aggregator.programs.terms import SETTINGS


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def setting_options(command: Command) -> Command:
    """Add an option for each setting of any program. One that is not given is None.

    The upper bounds, which guard a live fleet against typing mistakes, do not apply.
    """
    for setting in reversed(SETTINGS.values()):
        field = setting.field
        number = Number(setting.least, min_open=setting.excludes_least)
        default = "" if field.is_required() else f" Default: {field.default}."
        command = click.option(
            flag(setting.name),
            type=click.Choice(setting.choices) if setting.choices else number,
            metavar="KW" if setting.name.endswith("_kw") else None,
            help=f"{', '.join(setting.programs)}: {field.description}{default}",
        )(command)
    return command
