"""Where a command's words go: results to stdout, notes and progress to stderr."""

import json
from collections.abc import Mapping

import click

JSON_VERSION = 1

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on stdout and nothing else."
)


def note(text: str) -> None:
    click.echo(f"note: {text}", err=True)


def print_json(result: Mapping[str, object]) -> None:
    click.echo(json.dumps({"version": JSON_VERSION, **result}, allow_nan=False))
