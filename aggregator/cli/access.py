"""`thermoflock access`: the dashboard's password and the API's tokens."""

from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.cli.output import note
from aggregator.fleet.passwords import Access


@click.command()
@folder_option
@click.option("--new-password", is_flag=True, help="Replace the password and sign everyone out.")
@click.option("--new-token", metavar="NAME", help="Print a new token. It is not shown again.")
@click.option("--read-only", is_flag=True, help="The new token can change nothing.")
@click.option("--revoke-token", metavar="NAME")
def access(
    folder: Path,
    new_password: bool,
    new_token: str | None,
    revoke_token: str | None,
    read_only: bool,
) -> None:
    """Manage the dashboard's password and the API's tokens. With no option, list the tokens."""
    if read_only and new_token is None:
        raise click.UsageError("--read-only goes with --new-token.")
    keys = Access(open_fleet(folder))
    if new_password:
        keys.new_password()
        note(f"the new password is in {keys.password_path}.")
    if revoke_token is not None:
        keys.revoke_token(revoke_token)
    if new_token is not None:
        click.echo(keys.new_token(new_token, read_only=read_only))
    elif not new_password and revoke_token is None:
        names = (name + " (read-only)" * (not keys.may_write(name)) for name in keys.token_names())
        click.echo("\n".join(names) or "There are no tokens.")
