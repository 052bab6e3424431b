"""TOML and JSON documents of settings, checked against a model so that errors name the key."""

import difflib
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from aggregator.errors import InputError

MOST_BYTES = 1 << 20
_Model = TypeVar("_Model", bound=BaseModel)
_PLAIN = {
    "missing": "this is needed",
    "greater_than": "give a number above {gt:,.12g}",
    "greater_than_equal": "give {ge:,.12g} or more",
    "less_than": "give a number below {lt:,.12g}",
    "less_than_equal": "give {le:,.12g} or less",
    "finite_number": "give a number",
    "float_type": "give a number",
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def or_auto(numbers: str) -> WrapValidator:
    """One plain message for a key that takes these numbers or "auto"."""

    def validate(value: object, check: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value)
        except ValidationError:
            raise ValueError(f'give a number {numbers}, or "auto"') from None

    return WrapValidator(validate)


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path}: it is over 1 MB, which no file of settings is.")
    try:
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        return raw.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML: {error}.") from None


def checked(
    model: type[_Model], document: object, path: Path | None = None, other_keys: Sequence[str] = ()
) -> _Model:
    """The document as a model, or an InputError that names each wrong key.

    `other_keys` are those that the caller has taken out of it.
    """
    try:
        return model.model_validate(document)
    except ValidationError as error:
        text = " ".join(_explain(each, model, other_keys) for each in error.errors()[:10])
        raise InputError(f"{path}: {text}" if path else text) from None


def _explain(problem: Mapping[str, Any], model: type[BaseModel], other_keys: Sequence[str]) -> str:
    key = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]
    )
    text = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        keys = sorted({*_keys_at(model, problem["loc"][:-1]), *other_keys} - {problem["loc"][-1]})
        text = "there is no such key here"
        if close := difflib.get_close_matches(problem["loc"][-1][:100], keys, 1):
            text += f". Did you mean {close[0]}?"
        elif keys:
            text += f". The keys are {', '.join(keys)}"
    elif problem["type"] in _PLAIN:
        text = _PLAIN[problem["type"]].format(**problem.get("ctx", {}))
    elif problem["type"] == "string_pattern_mismatch":
        text = 'give a time such as "14:30" or "09:00"'
    elif problem["type"] == "union_tag_not_found":
        text = f"the key {problem['ctx']['discriminator']} is needed"
    elif problem["type"] == "union_tag_invalid":
        text = f"{problem['ctx']['discriminator']} must be one of {problem['ctx']['expected_tags']}"
    elif problem["type"] == "list_type":
        text = "this must be a list. Each entry of a list of tables is headed [[like this]]"
    return f"{key[1:100]}: {text}".removeprefix(": ") + "." * (not text.endswith("?"))


def _keys_at(model: type[BaseModel], place: Sequence[int | str]) -> set[str]:
    models = [model]
    for part in place:
        # A list's index, or a union's tag, is no field, and leads no deeper.
        fields = [each.model_fields[part] for each in models if part in each.model_fields]  # type: ignore[index]
        models = [found for each in fields for found in _models_in(each.annotation)] or models
    return {name for each in models for name in each.model_fields}


def _models_in(annotation: object) -> list[type[BaseModel]]:
    if (
        isinstance(annotation, type)
        and not get_args(annotation)
        and issubclass(annotation, BaseModel)
    ):
        return [annotation]
    return [found for each in get_args(annotation) for found in _models_in(each)]
