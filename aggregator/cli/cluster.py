"""`thermoflock cluster`: the settings of a three-node NATS cluster."""

import json
from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.errors import InputError
from aggregator.fleet.cluster import write_cluster
from aggregator.fleet.identity import check_host


@click.command()
@click.argument("hosts", nargs=3)
@folder_option
@click.option("--route-port", type=click.IntRange(1, 65_535), default=6222, show_default=True)
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True)
def cluster(hosts: tuple[str, ...], folder: Path, route_port: int, out: Path) -> None:
    """Write a folder of settings for each of three broker hosts."""
    fleet, checked = open_fleet(folder, warn=False), [check_host(host) for host in hosts]
    if len(set(checked)) < len(checked):
        raise InputError("the three hosts must differ. On one machine use 127.0.0.1, .2 and .3.")
    for host, node in zip(checked, write_cluster(fleet, checked, route_port, out), strict=True):
        click.echo(f"Copy {node} to {host}, and in it run `nats-server -c nats.conf`.")
    addresses = json.dumps([f"{host}:{fleet.identity.port}" for host in checked])
    click.echo(f"In thermoflock.toml, under [broker]: addresses = {addresses}")
