"""Send one notice, by webhook or by e-mail. A failure is a RunError that has no secret in it."""

import html
import json
import smtplib
import ssl
import textwrap
from datetime import datetime, tzinfo
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Literal, NamedTuple

from aggregator.errors import RunError
from aggregator.inputs.tables.zones import show_time
from aggregator.service.config.alerts import AlertSettings, Email
from aggregator.service.config.values import reveal
from aggregator.service.web_requests import PATIENCE_S, request

Channel = Literal["webhook", "email"]
_LONGEST_SUBJECT = 120


class PartlySentError(RunError):
    """Some recipients have the notice, so it must not be sent again."""


class Notice(NamedTuple):
    id: str
    state: str
    """`raised` or `cleared`, or `test`."""
    since_s: int
    time_s: int
    text: str

    def headline(self) -> str:
        title = {"raised": "Alert", "cleared": "All clear", "test": "Test"}[self.state]
        return f"{title}: {'this has ended. ' * (self.state == 'cleared')}{self.text}"


def channels_of(settings: AlertSettings) -> list[Channel]:
    both: tuple[Channel, ...] = "webhook", "email"
    return [channel for channel in both if getattr(settings, channel)]


def send(
    notice: Notice, channel: Channel, settings: AlertSettings, fleet: str, zone: tzinfo
) -> None:
    # A file's name may hold bytes that are not text.
    notice = notice._replace(
        **{key: getattr(notice, key).encode(errors="replace").decode() for key in ("id", "text")}
    )
    if channel == "email" and settings.email:
        _send_email(_letter(notice, settings.email, fleet, zone), settings.email)
    elif settings.webhook:
        body = json.dumps(_document(notice, fleet, zone)).encode()
        reply = request(reveal(settings.webhook), {"Content-Type": "application/json"}, body)
        if reply.status // 100 != 2:
            raise RunError(f"{reply.host} answered {reply.status}.")


def _document(notice: Notice, fleet: str, zone: tzinfo) -> dict[str, object]:
    since, time = (datetime.fromtimestamp(at_s, zone).isoformat() for at_s in notice[2:4])
    return {
        "version": 1,
        "fleet": fleet,
        "id": notice.id,
        "state": notice.state,
        "since": since,
        "time": time,
        "message": notice.text,
        # Chat services show this field, and take what is in angle brackets for a command.
        "text": html.escape(f"thermoflock. {notice.headline()}", quote=False),
    }


def _letter(notice: Notice, email: Email, fleet: str, zone: tzinfo) -> EmailMessage:
    letter = EmailMessage()
    # "=?" would begin an encoded word, in which a line break can hide.
    subject = "".join(each if each.isprintable() else " " for each in notice.headline())
    letter["Subject"] = textwrap.shorten(
        f"[thermoflock] {subject.replace('=?', '= ?')}", _LONGEST_SUBJECT, placeholder=" ..."
    )
    letter["From"], letter["To"], letter["Date"] = (
        email.sender,
        ", ".join(email.to),
        formatdate(notice.time_s),
    )
    letter["Message-ID"] = make_msgid(domain=email.sender.partition("@")[2])
    letter["Auto-Submitted"] = "auto-generated"
    lines = [notice.headline(), "", f"Since: {show_time(notice.since_s, zone)}"]
    lines += [f"Ended: {show_time(notice.time_s, zone)}"] * (notice.state == "cleared")
    letter.set_content(
        "\n".join([*lines, f"Alert: {notice.id}", f"Fleet: {fleet}"]), cte="quoted-printable"
    )
    return letter


def _send_email(letter: EmailMessage, email: Email) -> None:
    context = ssl.create_default_context()
    try:
        with (
            smtplib.SMTP_SSL(*email.address, timeout=PATIENCE_S, context=context)
            if email.security == "tls"
            else smtplib.SMTP(*email.address, timeout=PATIENCE_S)
        ) as server:
            if email.security == "starttls":
                server.starttls(context=context)
            if email.username and email.password:
                server.login(email.username, reveal(email.password))
            refused = server.send_message(letter)
    except smtplib.SMTPAuthenticationError:
        raise RunError(f"{email.host} refused the user name or the password.") from None
    except UnicodeError:
        raise RunError(
            f"{email.host} takes only ASCII in its name, the user name and the password."
        ) from None
    except OSError as error:
        raise RunError(f"{email.host} did not take the mail: {error}.") from None
    if refused:
        answers = (
            f"{address} ({code} {' '.join(text.decode(errors='replace').split())[:100]})"
            for address, (code, text) in refused.items()
        )
        raise PartlySentError(f"{email.host} refused the mail for {', '.join(answers)}.")
