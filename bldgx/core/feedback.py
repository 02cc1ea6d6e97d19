"""Progress bars and warnings, both on standard error."""

import sys
from typing import Any

from tqdm import tqdm

_SHARE_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Feedback:
    """``warnings`` keeps what was said, for the result. Without ``progress`` nothing is printed."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self.warnings: list[str] = []

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                if self._progress:
                    tqdm.write(f"warning: {warning}", file=sys.stderr)

    def bar(self, label: str, total: float, unit: str, done: float = 0) -> "tqdm[Any]":
        return tqdm(
            desc=label,
            total=total,
            initial=done,
            unit=unit,
            unit_scale=True,
            smoothing=0.05,
            bar_format=_SHARE_FORMAT if unit == "%" else None,
            # A log file gets a line now and then, not ten a second.
            mininterval=0.2 if sys.stderr.isatty() else 15,
            maxinterval=60,
            disable=not self._progress,
        )
