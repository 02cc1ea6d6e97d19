"""Dataclasses from parsed TOML or JSON, with errors that name the key."""

import difflib
import math
import re
from typing import TypeVar

import msgspec

from bldgx.errors import InputError

T = TypeVar("T")
_WORDS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "array": "a list",
    "object": "a table of keys",
}


def from_mapping(kind: type[T], mapping: object) -> T:
    _check_keys(msgspec.inspect.type_info(kind), mapping, "")
    try:
        return msgspec.convert(mapping, kind)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at ")
        key = re.sub(r"[`$]|\[.*?]", "", place).strip(".") or "The top level"
        if expected := re.match(r"Expected `(\w+)[^`]*`( of length \d+)?", problem):
            wanted = _WORDS[expected[1]] + (expected[2] or "")
            raise InputError(f"{key} must be {wanted}.") from error
        raise InputError(f"{key}: {problem}.") from error


def _check_keys(kind: msgspec.inspect.Type | None, value: object, key: str) -> None:
    """What msgspec lets through or words poorly: unknown keys, wrong choices, NaN and infinity."""
    if isinstance(kind, msgspec.inspect.UnionType):
        kind = kind.types[0]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be a number, not {value}.")
    if isinstance(kind, msgspec.inspect.LiteralType) and value not in kind.values:
        choices = ", ".join(map(str, kind.values))
        raise InputError(f"{key} must be one of {choices}, not {value!r:.60}.")
    if isinstance(value, list):
        for item in value:
            _check_keys(getattr(kind, "item_type", None), item, key)
    elif isinstance(value, dict):
        known = {field.name: field.type for field in getattr(kind, "fields", ())}
        for name, item in value.items():
            path = f"{key}.{name}".lstrip(".")
            if known and name not in known:
                close = difflib.get_close_matches(name.lower(), known, n=1)
                mend = (
                    f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}."
                )
                raise InputError(f"Unknown key {path!r}; {mend}")
            _check_keys(known.get(name), item, path)
