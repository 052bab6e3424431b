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
@click.option("--revoke-token", metavar="NAME")
def access(
    folder: Path, new_password: bool, new_token: str | None, revoke_token: str | None
) -> None:
    """Manage the dashboard's password and the API's tokens. With no option, list the tokens."""
    keys = Access(open_fleet(folder))
    if new_password:
        keys.new_password()
        note(f"the new password is in {keys.password_path}.")
    if revoke_token is not None:
        keys.revoke_token(revoke_token)
    if new_token is not None:
        click.echo(keys.new_token(new_token))
    elif not new_password and revoke_token is None:
        click.echo("\n".join(keys.token_names()) or "There are no tokens.")
