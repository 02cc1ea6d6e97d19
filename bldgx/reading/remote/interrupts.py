"""Tells the threads that wait for a server that the program was interrupted.

Python raises ``KeyboardInterrupt`` in the main thread alone. That thread then waits for its
workers, which would in turn wait for a server that hangs.
"""

import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

_Handler = Callable[[int, FrameType | None], Any]


class Interrupts:
    """Wraps the program's signal handlers until closed, and notes when one of them raises."""

    def __init__(self) -> None:
        self.happened = False
        self._wrapped: list[tuple[signal.Signals, _Handler, _Handler]] = []
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(usual := signal.getsignal(number)):
                wrapper = partial(self._handle, usual)
                self._wrapped.append((number, usual, wrapper))
                signal.signal(number, wrapper)

    def close(self) -> None:
        """Put back the handlers, except those that the program has replaced in the meantime."""
        if threading.current_thread() is threading.main_thread():
            for number, usual, wrapper in self._wrapped:
                if signal.getsignal(number) is wrapper:
                    signal.signal(number, usual)

    def _handle(self, usual: _Handler, number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)
        except BaseException:
            self.happened = True
            raise
