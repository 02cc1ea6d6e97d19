"""Progress bars and warnings, both on standard error."""

import io
import json
import sys
from typing import Any

from tqdm import tqdm

from bldgx.core.account import InputAccount
from bldgx.core.text import message_line, wants_json_lines

_SHARE_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class _JsonBar(tqdm):  # type: ignore[type-arg]
    def __init__(self, **settings: Any) -> None:
        # The line ends that tqdm writes around a bar must not get among the messages.
        super().__init__(file=io.StringIO(), **settings)

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        percent = round(100 * self.n / self.total) if self.total else 100
        message = {"kind": "progress", "stage": self.desc, "percent": percent}
        sys.stderr.write(json.dumps(message) + "\n")


class Feedback:
    """``warnings`` keeps what was said, for the result. Without ``progress`` nothing is printed."""

    def __init__(self, progress: bool) -> None:
        # Under pythonw and in some hosts there is no standard error.
        self.is_shown = progress and sys.stderr is not None
        self.warnings: list[str] = []
        self._accounts: dict[tuple[str, str], InputAccount] = {}

    def account(self, *accounts: InputAccount) -> None:
        """Notes how inputs were read. A later account of the same input replaces the earlier."""
        self._accounts |= {(account.role, account.name): account for account in accounts}

    @property
    def inputs(self) -> list[InputAccount]:
        """One account for each role and kind, summed over its files."""
        totals: dict[tuple[str, str], InputAccount] = {}
        for account in self._accounts.values():
            key = account.role, account.kind
            totals[key] = totals[key] + account if key in totals else account
        return list(totals.values())

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                self.say(warning, "warning")

    def say(self, message: str, kind: str = "note") -> None:
        if self.is_shown:
            tqdm.write(message_line(kind, message.replace("\n", " ")), file=sys.stderr)

    def bar(self, label: str, total: float, unit: str, done: float = 0) -> "tqdm[Any]":
        is_watched = self.is_shown and getattr(sys.stderr, "isatty", bool)()
        # A log file gets a line now and then; a program that shows the progress gets more.
        seconds = 0.2 if is_watched or wants_json_lines() else 15
        return (_JsonBar if wants_json_lines() else tqdm)(
            desc=label,
            total=total,
            initial=done,
            unit=unit,
            unit_scale=True,
            smoothing=0.05,
            bar_format=_SHARE_FORMAT if unit == "%" else None,
            mininterval=seconds,
            maxinterval=60,
            disable=not self.is_shown,
        )
