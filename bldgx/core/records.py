"""Dataclasses from parsed TOML or JSON, with errors that name the key."""

import dataclasses
import difflib
import math
import types
import typing
from typing import Any, Literal, TypeVar, get_args, get_origin

from bldgx.errors import InputError

T = TypeVar("T")

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def from_mapping(kind: type[T], mapping: object, where: str = "") -> T:
    if not isinstance(mapping, dict):
        raise InputError(f"{where.rstrip('.') or 'The top level'} must be a table of keys.")
    hints = typing.get_type_hints(kind)
    for key in mapping.keys() - hints.keys():
        close = difflib.get_close_matches(key.lower(), hints, n=1)
        mend = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(hints)}."
        raise InputError(f"Unknown key {where + key!r}; {mend}")
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in mapping:
            raise InputError(f"The key {where + field.name!r} is missing.")
    return kind(**{key: _convert(hints[key], value, where + key) for key, value in mapping.items()})


def _convert(hint: Any, value: object, key: str) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _convert(arguments[0], value, key)
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return from_mapping(hint, value, key + ".")
    if origin is tuple and isinstance(value, list | tuple):
        if arguments[-1] is ... or len(arguments) == len(value):
            return tuple(_convert(arguments[0], item, key) for item in value)
    elif origin is dict and isinstance(value, dict):
        return {name: _convert(arguments[1], item, f"{key}.{name}") for name, item in value.items()}
    elif origin is Literal:
        if value in arguments:
            return value
    elif hint is float:
        if isinstance(value, int | float) and not isinstance(value, bool) and _is_finite(value):
            return float(value)
    elif type(value) is hint:
        return value
    raise InputError(f"{key} must be {_wanted(hint)}, not {value!r:.60}.")


def _is_finite(value: float) -> bool:
    return abs(value) < 1e300 and math.isfinite(value)


def _wanted(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin is tuple:
        return "a list" if arguments[-1] is ... else f"a list of {len(arguments)}"
    return _WORDS.get(hint, "a table of keys")
