"""Text as editors on any system save it, and as a terminal or a program may safely show it."""

import json
import os
from pathlib import Path

from bldgx.core.locations import shown
from bldgx.errors import InputError, flags_in


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line ending."""
    try:
        data = path.read_bytes()
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise InputError(f"Cannot read {shown(path)}: {error.strerror}; check the path.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} of {path} is not Unicode; save it as UTF-8.") from error
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def wants_json_lines() -> bool:
    """Whether a program reads standard error, and has asked for one JSON object to a line."""
    return os.environ.get("BLDGX_MESSAGES") == "json"


def message_line(kind: str, text: str) -> str:
    """A note, a warning or an error, as it is written to standard error."""
    if wants_json_lines():
        return json.dumps({"kind": kind, "text": printable(text), "options": flags_in(text)})
    return printable(text if kind == "note" else f"{kind}: {text}")


def printable(text: str) -> str:
    """Control characters as escapes, so that a file's name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it, with at most two significant digits."""
    units = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
    name, size = next(unit for unit in units.items() if seconds >= 2 * unit[1] or unit[1] == 1)
    return f"{max(float(f'{seconds / size:.2g}'), 2):,.0f} {name}"


def km2(area: float) -> str:
    return f"{area:,.{4 if area < 1 else 2}f} km2"
