"""The `thermoflock` command, which finds its subcommands through entry points."""

import io
import os
import signal
import sys
from importlib.metadata import entry_points

import click

from aggregator.cli.listing import write_commands
from aggregator.errors import InputError, RunError

ENTRY_POINTS = "thermoflock.commands"


class _Commands(click.Group):
    """Imports a command only when it is asked for: numba and matplotlib are slow to load."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(entry_points(group=ENTRY_POINTS).names)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for entry in entry_points(group=ENTRY_POINTS, name=cmd_name):
            command: click.Command = entry.load()
            return command
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_commands(entry_points(group=ENTRY_POINTS), formatter)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="thermoflock")
def thermoflock() -> None:
    """Plan and steer a fleet of air conditioners without seeing any one home."""


def main() -> None:
    """Run a command. Bad input exits 2, a failed run 1 and an interrupt 130."""
    # A plain kill unwinds like Ctrl-C, so that whatever a command started is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(thermoflock.main(prog_name="thermoflock", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except OSError as error:
        if error.filename is None:
            _fail(str(error), 1)
        _fail(f"{os.fsdecode(error.filename)}: {error.strerror}. Check the path.", 2)


def _fail(message: str, status: int) -> None:
    click.echo(f"error: {message}", err=True)
    sys.exit(status)
