"""Progress bars and warnings, both on standard error."""

import os
import sys
from typing import Any

from tqdm import tqdm

from bldgx.core.account import InputAccount
from bldgx.core.text import printable

_SHARE_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Feedback:
    """``warnings`` keeps what was said, for the result. Without ``progress`` nothing is printed."""

    def __init__(self, progress: bool) -> None:
        # Under pythonw and in some hosts there is no standard error.
        self._progress = progress and sys.stderr is not None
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
                self.say(f"warning: {warning}")

    def say(self, message: str) -> None:
        if self._progress:
            tqdm.write(printable(message.replace("\n", " ")), file=sys.stderr)

    def bar(self, label: str, total: float, unit: str, done: float = 0) -> "tqdm[Any]":
        is_watched = self._progress and getattr(sys.stderr, "isatty", bool)()
        # A log file gets a line now and then; a program that shows the progress asks for more.
        seconds = 0.2 if is_watched or os.environ.get("BLDGX_PROGRESS") else 15
        return tqdm(
            desc=label,
            total=total,
            initial=done,
            unit=unit,
            unit_scale=True,
            smoothing=0.05,
            bar_format=_SHARE_FORMAT if unit == "%" else None,
            mininterval=seconds,
            maxinterval=60,
            disable=not self._progress,
        )
