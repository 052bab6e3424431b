"""Sign-in by OpenID Connect: the authorization code flow with PKCE, through Authlib."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from authlib.common.errors import AuthlibBaseError
from authlib.integrations.flask_client import OAuth
from flask import Blueprint, Flask, redirect, url_for
from flask.typing import ResponseReturnValue

from aggregator.errors import InputError
from aggregator.service.config.dashboard import OpenId
from aggregator.service.config.values import reveal
from aggregator.web.access import Authentication
from aggregator.web.forms import refused

_PATIENCE_S = 10


def openid_routes(app: Flask, settings: OpenId, authentication: Authentication) -> Blueprint:
    routes, issuer = Blueprint("openid", __name__), settings.issuer
    provider = OAuth(app).register(
        "provider",
        client_id=settings.client_id,
        server_metadata_url=f"{issuer.rstrip('/')}/.well-known/openid-configuration",
        client_kwargs={
            "scope": "openid email profile",
            "code_challenge_method": "S256",
            "default_timeout": _PATIENCE_S,
        },
    )

    @routes.errorhandler(InputError)
    def explain(error: InputError) -> ResponseReturnValue:
        return refused(error, "/login")

    @routes.get("/login/openid")
    def start() -> Any:
        with _explained():
            return provider.authorize_redirect(url_for(".finish", _external=True))

    @routes.get("/login/openid/finish")
    def finish() -> ResponseReturnValue:
        provider.client_secret = reveal(settings.client_secret)
        with _explained():
            token = provider.authorize_access_token()
            # Only an ID token whose signature, issuer, audience and nonce are right gets here.
            claims = token["userinfo"]
            if settings.name_claim not in claims:
                claims = provider.userinfo(token=token)
        name, subject = _name_in(claims, settings.name_claim), f"{issuer} {claims['sub']}"
        authentication.sign_in(authentication.accounts.by_provider(name, subject))
        return redirect("/", 303)

    return routes


def _name_in(claims: dict[str, Any], claim: str) -> str:
    if not isinstance(name := claims.get(claim), str):
        raise InputError(f"the provider gave no {claim}. See dashboard.openid.name_claim.")
    # At some providers anyone can type any address into their profile.
    if claim == "email" and claims.get("email_verified") not in (True, "true"):
        raise InputError(f"the provider has not verified the address {name[:100]}.")
    return name


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except AuthlibBaseError as error:
        # A code such as access_denied. The description may be a stranger's, from a link.
        code = error.error if str(error.error).isidentifier() else "an error"
        raise InputError(f"the sign-in was not completed ({code[:40]}). Try again.") from None
    except OSError:
        raise InputError("the sign-in provider could not be reached. Try again.") from None
    except (KeyError, ValueError, RuntimeError):
        raise InputError("the sign-in provider's answer could not be used.") from None
