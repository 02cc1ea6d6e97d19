"""Dataclasses from parsed TOML or JSON, with errors that name the key."""

import difflib
import math
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from bldgx.core import limits
from bldgx.core.text import read_text
from bldgx.errors import InputError

T = TypeVar("T")
BACKSLASHES = "a backslash in double quotes starts an escape, so write paths with / instead."
_WORDS = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "array": "a list",
    "object": "a table of keys",
}


def read_toml(path: Path, newest_format: int) -> dict[str, Any]:
    """Parses a TOML file of ours, and refuses one whose ``format_version`` is too new."""
    if path.is_file() and path.stat().st_size > limits.CARD_BYTES:
        raise InputError(
            f"{path} is larger than {limits.CARD_BYTES // 2**20} MB, too large for a card or a "
            "recipe; check that it is the right file."
        )
    text = read_text(path)
    try:
        mapping = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        has_backslash = line and "\\" in "".join(text.split("\n")[int(line[1]) - 1 :][:1])
        fix = BACKSLASHES if has_backslash else "correct that line."
        raise InputError(f"{path} is not TOML: {error}; {fix}") from error
    version = mapping.get("format_version")
    if isinstance(version, int) and version > newest_format:
        raise InputError(
            f"In {path}: its format, {version}, is newer than this bldgx; upgrade bldgx."
        )
    return mapping


def from_mapping(kind: type[T], mapping: object) -> T:
    """Builds the dataclass, or raises an ``InputError`` that names the key at fault."""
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
    if isinstance(kind, msgspec.inspect.LiteralType) and value not in (None, *kind.values):
        choices = ", ".join(map(str, kind.values))
        raise InputError(f"{key} must be one of {choices}, not {value!r:.60}.")
    if isinstance(value, list | tuple):
        for item in value:
            _check_keys(getattr(kind, "item_type", None), item, key)
    elif isinstance(value, dict):
        known = {field.name: field.type for field in getattr(kind, "fields", ())}
        for name, item in value.items():
            path = f"{key}.{name}".lstrip(".")
            if known and name not in known:
                close = difflib.get_close_matches(name.lower(), known, n=1)
                fix = (
                    f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}."
                )
                raise InputError(f"Unknown key {path!r}; {fix}")
            _check_keys(known.get(name), item, path)
