"""The option that names a fleet's folder, or a collector's."""

from pathlib import Path

import click

folder_option = click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="fleet",
    show_default=True,
    help="The folder of the fleet, or of a collector that is run apart.",
)
COHORT = click.IntRange(1, 65_535)
