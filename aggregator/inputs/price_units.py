"""What a price is per, and in which money. A unit is kept as the words that give it."""

import re

import numpy as np

from aggregator.inputs.tables.choices import PRICE_UNITS, Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.headings import words_of
from aggregator.inputs.tables.readings import said_around, stated, unit_beside
from aggregator.inputs.tables.table import fold
from aggregator.models.series import Floats

_MOST_PER_KWH, _MOST_CENTS_PER_KWH = 2, 15
"""Wholesale prices per kWh seldom pass these, and those per MWh seldom stay under them."""
_CURRENCIES = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥", "円": "¥"}
_CURRENCY = re.compile(
    r"[$€£¥円]|(?<![a-z])(usd|eur|gbp|cad|aud|nzd|chf|dkk|sek|nok|pln|czk|huf|jpy|inr)(?![a-z])"
)
_HUNDREDTHS = re.compile(
    r"¢|(?<![a-z])(ct?|(euro?)?cents?|cts|p|pence|[øöo]re|snt|rp|rappen|gr)(?![a-z])"
)
_SMALL_CHANGE = re.compile(r"¢|(?<![a-z])(pence|(euro)?cents?|[øö]re)(?![a-z])")
_MILLS = re.compile(r"\bmills?\b")
_ENERGY = re.compile(r"[km]wh")
_TITLED = re.compile(
    r"\S* ?(/|per ) ?[km]wh|\b(ct|cents?|pence|eur|usd) [km]wh"
    r"|^(price |energy )?(units?|uom|unit of measure\w*):? (\S+ )?[km]wh$"
)
_IN_CHANGE = re.compile(
    r"(\bin|^currency:?|^units?:?) (euro ?)?(cents?|pence|[øö]re)\b(?! (false|0|no|off)$)"
)


def price_unit(source: Extract, typed: str, values: Floats, choices: Choices) -> str:
    """The file's own, completed by the user's."""
    heading = words_of(source.columns.headings["value"])
    words = _stated_unit(source, _spelled(f"{typed} {heading} {unit_beside(source, choices)}"))
    given, flag = PRICE_UNITS.get(choices.naming.price_unit or "", ""), choices.flag("price_unit")
    if not _ENERGY.search(words):
        # Nobody prices a megawatt-hour in pence.
        words += " " + (given or "per kwh" * bool(_SMALL_CHANGE.search(words)))
    elif given == PRICE_UNITS["cents"] and "kwh" in words and not _names_money(words):
        words += " cents"
    elif given and per_mwh_factor(given) != per_mwh_factor(words):
        choices.note(f"{source.path}: it gives its unit, so {flag} is not used.")
    if not (given or source.layout.currency) and (doubt := _doubt(words, values, flag)):
        choices.note(f"{source.path}: {doubt}.")
    return words


def _stated_unit(source: Extract, own: str) -> str:
    """What the cells and the heading lack is sought around them, and then from the publisher."""
    around = [_spelled(each) for each in said_around(source)]
    if not _ENERGY.search(own):
        own += " " + next((unit[0] for each in around if (unit := _TITLED.search(each))), "")
    if _names_money(own) or "mwh" in own:
        return own if _ENERGY.search(own) else f"{own} {source.layout.unit}"
    currency = fold("".join(source.columns.cells.get("currency", [])[:1]))
    in_change = _SMALL_CHANGE.search(currency) or any(map(_IN_CHANGE.search, around))
    return f"{own} {'cents per kwh' if in_change else source.layout.unit}"


def _names_money(words: str) -> bool:
    return any(each.search(words) for each in (_CURRENCY, _HUNDREDTHS, _MILLS))


def _doubt(unit: str, values: Floats, flag: str) -> str:
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.any():
        return ""
    if not _ENERGY.search(unit):
        for most, other in (_MOST_PER_KWH, "kWh"), (_MOST_CENTS_PER_KWH, "cents"):
            if np.quantile(sizes, 0.9) < most:
                return (
                    f"its prices are read as per MWh, but nearly all are under {most}. If they "
                    f"are {PRICE_UNITS[other].replace('kwh', 'kWh')}, give {flag} {other}"
                )
    in_whole_money = per_mwh_factor(unit) == 1000 and not _CURRENCY.search(unit)
    if in_whole_money and np.median(sizes) > _MOST_PER_KWH:
        return f"most prices are over {_MOST_PER_KWH} a kWh. If they are cents, give {flag} cents"
    return ""


def per_mwh_factor(unit: str) -> float:
    """What turns a price in this unit into one per MWh, which it is unless it says kWh."""
    hundredths = bool(_HUNDREDTHS.search(unit))
    if "kwh" not in unit:
        return 0.01 if hundredths and "mwh" in unit else 1
    return 1 if _MILLS.search(unit) else 10 if hundredths else 1000


def currency_of(source: Extract, unit: str) -> str:
    named = next(filter(None, source.columns.cells.get("currency", [])), "")
    named = named or stated(source.columns.tables[0], "currency")
    found = _CURRENCY.search(f"{fold(named)} {unit}")
    return _CURRENCIES.get(found[0], found[0].upper()) if found else source.layout.currency


def in_words(source: Extract, unit: str, currency: str) -> str:
    if not (_ENERGY.search(unit) or source.layout.currency):
        return f"{currency or 'prices'} per MWh (assumed)"
    factor = per_mwh_factor(unit)
    money = "cents" if factor in (0.01, 10) else currency or "prices"
    if _MILLS.search(unit):
        return "mills per kWh"
    return f"{money} per {'kWh' if factor > 1 else 'MWh'}"


def _spelled(words: str) -> str:
    return re.sub(r"\b(?:(k)(?:ilowatt)?|(m)(?:egawatt)?)[- ]?(?:w ?h|hour)", r"\1\2wh", words)
