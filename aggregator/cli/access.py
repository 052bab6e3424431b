"""`thermoflock access`: the dashboard's accounts and shared password, and the API's tokens."""

from pathlib import Path

import click

from aggregator.cli.folder import folder_option, open_fleet
from aggregator.cli.output import note
from aggregator.fleet.accounts import ADMINISTRATOR, ROLES, VIEWER, Accounts, suggested_password
from aggregator.fleet.passwords import Access
from aggregator.storage.audit_trail import COMMAND_LINE


@click.command()
@folder_option
@click.option("--new-password", is_flag=True, help="Replace the shared password, or turn it on.")
@click.option("--no-shared-password", is_flag=True, help="Turn it off, and sign its users out.")
@click.option("--new-token", metavar="NAME", help="Print a new token. It is not shown again.")
@click.option("--read-only", is_flag=True, help="The new token can change nothing.")
@click.option("--role", type=click.Choice(ROLES), help="The new token's. Default: administrator.")
@click.option("--revoke-token", metavar="NAME")
def access(
    folder: Path,
    new_password: bool,
    new_token: str | None,
    revoke_token: str | None,
    read_only: bool,
    no_shared_password: bool = False,
    role: str | None = None,
) -> None:
    """Manage the shared password and the API's tokens. With no option, list the tokens."""
    if (read_only or role) and new_token is None:
        raise click.UsageError(f"{'--role' if role else '--read-only'} goes with --new-token.")
    if new_password and no_shared_password:
        raise click.UsageError("Give --new-password or --no-shared-password, and not both.")
    keys = Access(open_fleet(folder))
    if new_password:
        keys.new_password()
        note(f"the new password is in {keys.password_path}.")
    if no_shared_password:
        keys.turn_off_password()
        note("the shared password is off. People now sign in by their names.")
    if revoke_token is not None:
        keys.revoke_token(revoke_token)
    if new_token is not None:
        click.echo(keys.new_token(new_token, read_only=read_only, role=role or ADMINISTRATOR))
    elif not (new_password or no_shared_password) and revoke_token is None:
        kinds = {VIEWER: " (read-only)", ADMINISTRATOR: ""}
        names = (name + kinds.get(its, f" ({its})") for name, its in keys.token_roles().items())
        click.echo("\n".join(names) or "There are no tokens.")


@click.command()
@click.argument("name", required=False)
@folder_option
@click.option("--role", type=click.Choice(ROLES), help="Add the account, or change its role.")
@click.option("--openid", is_flag=True, help="A new account has no password, and uses OpenID.")
@click.option("--new-password", is_flag=True, help="Print a new password, and sign the person out.")
@click.option("--sign-out", is_flag=True, help="End all of the person's sessions.")
@click.option("--remove", is_flag=True)
def account(
    name: str | None,
    folder: Path,
    role: str | None,
    openid: bool,
    new_password: bool,
    sign_out: bool,
    remove: bool,
) -> None:
    """Manage a person's account for the dashboard. With no NAME, list them all.

    A new account's first password is printed once.
    """
    accounts, changes = Accounts(open_fleet(folder)), any((role, new_password, sign_out, remove))
    if name is None:
        if changes or openid:
            raise click.UsageError("Give the NAME of the account.")
        lines = (f"{each.name} ({each.role})" for each in accounts.listed())
        click.echo("\n".join(lines) or "There are no accounts.")
        return
    if not changes:
        raise click.UsageError("Give --role, --new-password, --sign-out or --remove.")
    if role and not accounts.find(name):
        accounts.add(name, role, password := None if openid else suggested_password(), COMMAND_LINE)
        if password:
            click.echo(password)
            note("that is the first password. They can change it under their name on any page.")
        return
    name = accounts.get(name).name
    if role:
        accounts.set_role(name, role, COMMAND_LINE)
    if new_password:
        accounts.set_password(name, password := suggested_password(), COMMAND_LINE)
        click.echo(password)
    if sign_out:
        accounts.end_sessions(name, COMMAND_LINE)
    if remove:
        accounts.remove(name, COMMAND_LINE)
