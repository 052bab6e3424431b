"""The programs' settings, as a command's options."""

from typing import Any

import click

from aggregator.cli.inputs import Command
from aggregator.cli.options import Number
from aggregator.programs.terms import SETTINGS, Setting


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class _NumberOrWord(Number):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.least, min_open=setting.excludes_least)
        self._words = setting.words
        self.name = " or ".join(["number", *setting.words])

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        word = str(value).strip().lower()
        return word if word in self._words else super().convert(value, param, ctx)


def setting_options(command: Command, program: str | None = None) -> Command:
    """Add an option for each setting of a program, or of any. One that is not given is None.

    The upper bounds, which guard a live fleet against typing mistakes, do not apply.
    """
    for setting in reversed(SETTINGS.values()):
        if program and program not in setting.programs:
            continue
        field, whose = setting.field, f"{', '.join(setting.programs)}: "
        default = (
            "" if field.is_required() or field.default is None else f" Default: {field.default}."
        )
        command = click.option(
            flag(setting.name),
            type=click.Choice(setting.choices) if setting.choices else _NumberOrWord(setting),
            metavar="|".join(["KW", *setting.words]) if setting.name.endswith("_kw") else None,
            help=f"{whose}{field.description}{default}",
        )(command)
    return command
