"""Progress bars and notes, both on standard error."""

import sys
from typing import Any

from tqdm import tqdm

_SHARE_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Feedback:
    """``notes`` keeps what was said, for the result. Without ``progress`` nothing is printed."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self.notes: list[str] = []

    def note(self, *notes: str) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                if self._progress:
                    tqdm.write(f"warning: {note}", file=sys.stderr)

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
