"""Which devices an operator's search finds."""

import re
import unicodedata

from aggregator.errors import InputError
from aggregator.inputs.tables.table import fold
from aggregator.storage.store import Store

_LONGEST_SEARCH = 200
_TERM = re.compile(r'["“„]([^"“”]+)["“”]|(\S+)')
_ACCENTS = re.compile("[\u0300-\u036f]")
_PLAIN_LETTERS = {"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe", "’": "'"}
"""Those that Unicode does not split into a letter and an accent."""
_OTHER_LETTERS = re.compile("|".join(_PLAIN_LETTERS))


def matching_devices(store: Store, text: str) -> list[int]:
    """Those with every word in their name, number, firmware or the operator's columns.

    Case and accents do not count. Text in quotes must be there as whole words, in that order.
    Text with a digit that is a device's whole name finds that one: "Home 1", and not Home 10.
    """
    if len(text) > _LONGEST_SEARCH:
        raise InputError(f"search: give at most {_LONGEST_SEARCH} characters.")
    text = _as_typed(text)
    terms = _TERM.findall(text)
    words = [word for quoted, single in terms for word in (quoted or single).split()]
    rows = [
        (device, name, _without_accents(folded) if folded else _as_typed(name), figures)
        for device, name, folded, figures in _candidates(store, words)
    ]
    for word in words:
        rows = [row for row in rows if word in row[2] or word in row[3]]
    for phrase in filter(None, (quoted.strip() for quoted, _ in terms)):
        whole = re.compile(rf"(?<!\w){re.escape(phrase)}(?!\w)")
        rows = [row for row in rows if whole.search(row[2]) or whole.search(row[3])]
    if re.search(r"\d", text):
        rows = [row for row in rows if _as_typed(row[1]) == text] or rows
    return [row[0] for row in rows]


def _candidates(store: Store, words: list[str]) -> list[tuple[int, str, str | None, str]]:
    """SQLite rules out the devices whose text is ASCII, and so has no accents to take off.

    Devices that version 2 of the store enrolled have no `words`.
    """
    figures = "device || ' ' || coalesce(firmware, '')"
    has_all = " AND ".join([f"instr(words || ' ' || {figures}, ?)"] * len(words)) or "1"
    query = (
        f"SELECT device, name, words, {figures} FROM devices WHERE revoked_s IS NULL"
        f" AND (words IS NULL OR length(words) < length(CAST(words AS BLOB)) OR {has_all})"
    )
    with store.reading() as database:
        return database.execute(query, words).fetchall()


def _as_typed(text: str) -> str:
    return " ".join(_without_accents(fold(text)).split())


def _without_accents(text: str) -> str:
    if text.isascii():
        return text
    text = _ACCENTS.sub("", unicodedata.normalize("NFD", text))
    return _OTHER_LETTERS.sub(lambda found: _PLAIN_LETTERS[found[0]], text)
