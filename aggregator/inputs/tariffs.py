"""A tariff: a flat price, or a rate from OpenEI's Utility Rate Database (URDB)."""

import json
import re
from itertools import pairwise
from math import inf
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from aggregator.errors import InputError
from aggregator.inputs.documents import checked, read_text
from aggregator.inputs.tables.table import Note, quote
from aggregator.models.tariffs import Charge, Tariff, Tier

_MOST_PER_KWH = 5.0
"""A dearer price was most likely given in cents or per MWh."""
_PER_MONTH = {"$/month": 1.0, "$/day": 365 / 12, "$/year": 1 / 12}
_NOT_BILLED = {
    "coincidentratestructure": "coincident demand charge",
    "lookbackpercent": "demand ratchet",
    "demandratchetpercentage": "demand ratchet",
    "fueladjustmentsmonthly": "monthly fuel adjustment",
    "demandreactivepowercharge": "charge for reactive power",
}
_Period = Annotated[int, Field(ge=0)]
_Day = Annotated[list[_Period], Field(min_length=24, max_length=24)]
_Schedule = Annotated[list[_Day], Field(min_length=12, max_length=12)]
_Recurring = Literal["$/month", "$/day", "$/year"]


class _Tier(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    rate: float = 0.0
    adj: float = 0.0
    max: float = Field(default=inf, gt=0)
    unit: Annotated[
        Literal["kwh", "kwh daily", "kw"], BeforeValidator(lambda s: str(s).lower())
    ] = "kwh"


_Structure = Annotated[list[Annotated[list[_Tier], Field(min_length=1)]], Field(max_length=100)]


class _Rate(BaseModel):
    """The keys that a home's bill depends on."""

    model_config = ConfigDict(allow_inf_nan=False)
    utility: str = ""
    name: str = ""
    energyratestructure: _Structure
    energyweekdayschedule: _Schedule
    energyweekendschedule: _Schedule
    demandratestructure: _Structure = []
    demandweekdayschedule: _Schedule | None = None
    demandweekendschedule: _Schedule | None = None
    demandrateunit: Literal["kW"] = "kW"
    flatdemandstructure: _Structure = []
    flatdemandmonths: Annotated[list[_Period], Field(min_length=12, max_length=12)] | None = None
    flatdemandunit: Literal["kW"] = "kW"
    demandwindow: Literal[15, 30, 60] | None = None
    fixedchargefirstmeter: float = 0.0
    fixedchargeunits: _Recurring = "$/month"
    fixedmonthlycharge: float = 0.0
    mincharge: float = 0.0
    minchargeunits: _Recurring = "$/month"
    minmonthlycharge: float = 0.0
    """This and `fixedmonthlycharge` are the names before version 7."""


def tariff_from(given: float | str, note: Note, folder: Path = Path()) -> Tariff:
    """A price per kWh, or the path of a URDB file from `folder`."""
    if isinstance(given, str) and not re.fullmatch(r"\s*\$?[-+]?[\d.,]*\d\s*", given):
        return read_tariff(folder / given, note)
    try:
        per_kwh = float(str(given).replace("$", "").replace(",", "."))
    except ValueError:
        per_kwh = inf
    if not 0 <= per_kwh <= _MOST_PER_KWH:
        raise InputError(
            f"tariff {given}: give a price per kWh from 0 to {_MOST_PER_KWH:g}, such as 0.12."
        )
    return Tariff.flat(per_kwh)


def read_tariff(path: Path, note: Note) -> Tariff:
    document = _one_rate(path)
    rate = checked(_Rate, document, path)
    for key, what in _NOT_BILLED.items():
        if np.any(np.array(document.get(key) or 0, object)):
            note(f"{path}: its {what} is left out of the bills.")
    if rate.mincharge and rate.minchargeunits == "$/year":
        note(f"{path}: a twelfth of its yearly minimum charge is applied to each month.")

    days = [rate.energyweekdayschedule, rate.energyweekendschedule]
    energy, demand = _charge(path, "energyratestructure", rate.energyratestructure, days), []
    if max(tier.rate for tiers in energy.periods for tier in tiers) > _MOST_PER_KWH:
        raise InputError(f"{path}: a rate is over {_MOST_PER_KWH:g} a kWh. Is it in cents?")
    if rate.demandratestructure:
        if not (rate.demandweekdayschedule and rate.demandweekendschedule):
            raise InputError(
                f"{path}: its demand charge needs demandweekdayschedule and demandweekendschedule."
            )
        days = [rate.demandweekdayschedule, rate.demandweekendschedule]
        demand.append(_charge(path, "demandratestructure", rate.demandratestructure, days))
    if rate.flatdemandstructure:
        if not rate.flatdemandmonths:
            raise InputError(f"{path}: its flat demand charge needs flatdemandmonths.")
        days = [[[period] * 24 for period in rate.flatdemandmonths]] * 2
        demand.append(_charge(path, "flatdemandstructure", rate.flatdemandstructure, days))
    if demand and not rate.demandwindow:
        note(f"{path}: it gives no demandwindow, so demand is the highest mean of a clock hour.")
    return Tariff(
        ", ".join(filter(None, (rate.utility, rate.name))) or path.name,
        energy,
        tuple(demand),
        60 * (rate.demandwindow or 60),
        rate.fixedchargefirstmeter * _PER_MONTH[rate.fixedchargeunits] or rate.fixedmonthlycharge,
        rate.mincharge * _PER_MONTH[rate.minchargeunits] or rate.minmonthlycharge,
    )


def _one_rate(path: Path) -> dict[str, Any]:
    """The file is the API's reply, its list of rates, or one rate."""
    try:
        document = json.loads(read_text(path))
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. A tariff is a URDB file, or a price per kWh such as 0.12."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON, as a URDB tariff is: {error}.") from None
    rates = document.get("items", [document]) if isinstance(document, dict) else document
    if not isinstance(rates, list) or not all(isinstance(each, dict) for each in rates):
        raise InputError(f"{path}: this is not a URDB tariff.")
    if len(rates) != 1:
        names = "".join(f" {quote(str(each.get('name')))}" for each in rates[:3])
        raise InputError(
            f"{path}: it holds {len(rates)} rates{names}. Save one, with getpage=LABEL."
        )
    if "energyratestructure" not in rates[0]:
        raise InputError(f"{path}: it has no energyratestructure. Ask the URDB for detail=full.")
    return {key: value for key, value in rates[0].items() if value is not None}


def _charge(path: Path, key: str, structure: _Structure, days: list[_Schedule]) -> Charge:
    schedule = np.array(days, object)
    if schedule.max() >= len(structure):
        raise InputError(
            f"{path}: a schedule names period {schedule.max()}, and {key} has {len(structure)}, "
            "counted from 0."
        )
    if any(low.max >= high.max for tiers in structure for low, high in pairwise(tiers)):
        raise InputError(f"{path}: in {key}, each tier's max must be above the last one's.")
    periods = tuple(
        tuple(Tier(tier.rate + tier.adj, tier.max, tier.unit == "kwh daily") for tier in tiers)
        for tiers in structure
    )
    return Charge(periods, schedule.astype(np.int64))
