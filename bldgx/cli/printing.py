"""Results on standard output, as text or JSON."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

from bldgx.core.text import printable

T = TypeVar("T")


def show(result: T, summary: Callable[[T], str], as_json: bool) -> None:
    if as_json:
        fields: Any = result
        print(json.dumps(asdict(fields), indent=2, default=os.fspath, allow_nan=False))
    else:
        print(printable(summary(result)))


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
