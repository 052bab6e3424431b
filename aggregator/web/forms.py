"""What every form shares: its basis, the question before it acts, and its refusal."""

import re
from collections.abc import Iterable, Mapping, Sequence
from urllib.parse import urlencode

from flask import flash, redirect, render_template, request
from werkzeug.wrappers import Response as Answer

_MOST_TYPED, _MOST_TOLD = 200, 1000


def given_basis() -> str | None:
    """A form's field, or the API's parameter."""
    return (request.args if request.path.startswith("/api/") else request.form).get("basis")


def typed_fields(names: Iterable[str]) -> dict[str, str]:
    return {name: request.form[name][:_MOST_TYPED] for name in names if name in request.form}


def keeping(path: str, typed: Mapping[str, str]) -> str:
    """The address of a page whose form is filled in again, from `request.args`."""
    return f"{path}?{urlencode(typed)}" if typed else path


def question(
    title: str,
    text: str,
    button: str,
    back: str,
    action: str | None = None,
    fields: Mapping[str, object] | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """A page that posts the fields to `action`, which is this request's path unless given."""
    return render_template(
        "confirm.html",
        title=title,
        text=text,
        button=button,
        back=back,
        action=action or request.path,
        fields=fields or {},
        warnings=warnings,
    )


def done(text: str, back: str) -> Answer:
    flash(text[:_MOST_TOLD], "done")
    return redirect(back, 303)


def refused(error: Exception, back: str, labels: Mapping[str, str] | None = None) -> Answer:
    """`labels` has the page's word for each of the API's keys."""
    text = str(error)
    for key, label in (labels or {}).items():
        # A key that is also a plain word is replaced only where it names the field.
        named = rf"(?:^|(?<=[.?] )){key}(?=: )|(?<=needs ){key}\b|(?<=no use for ){key}\b"
        text = re.sub(rf"`?\b{key}\b`?" if "_" in key else named, f"“{label}”", text)
    # A file's name keeps its case.
    flash(re.sub(r"^[a-z](?=[a-z]* )", lambda first: first[0].upper(), text)[:_MOST_TOLD], "alert")
    return redirect(back, 303)
