"""One long-lived bldgx process that answers requests in JSON lines, without blocking QGIS."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from qgis.core import QgsProcessingFeedback
from qgis.PyQt.QtCore import QObject, QProcess, pyqtSignal

from ..command_line import CommandLine
from ..program import Message, child_environment, find_command, new_process, read_message
from .editing import EditError


class Request(NamedTuple):
    """``make`` builds the message only when its turn comes, so that it sees all earlier edits.

    A request with a ``topic`` only looks ahead. It lets all others pass, and a later one on that
    topic replaces it.
    """

    make: Callable[[], Message]
    answer: Callable[[Message], None]
    topic: str = ""


class Child(QObject):
    """Serves one layer with one model. It starts on the first request, and again if it dies."""

    busy_changed = pyqtSignal(bool)
    progressed = pyqtSignal(str, int)

    def __init__(self, layer: Any, imagery: Any, model: str) -> None:
        super().__init__()
        if (command := find_command()) is None:
            raise EditError('bldgx is not set up; run "Set up bldgx" in the Processing toolbox.')
        if imagery is None:
            raise EditError("Choose the imagery first.")
        line = CommandLine("correct", QgsProcessingFeedback())
        image = line.source(imagery)
        line.settle_rasters()
        self._command, self._variables = command, line.variables
        self._opening = {
            "image": image,
            "image_crs": line.options.get("crs"),
            "model": model,
            "crs": layer.crs().toWkt() if layer.crs().isValid() else None,
        }
        self._process: QProcess | None = None
        self._waiting: list[Request] = []
        self._is_asking, self._deaths, self._last_words = False, 0, ""
        self._unfinished_line = b""

    @property
    def is_busy(self) -> bool:
        """Whether the user waits for an answer."""
        return any(not request.topic for request in self._waiting)

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def ask(self, request: Request) -> None:
        asked, rest = self._waiting[: self._is_asking], self._waiting[self._is_asking :]
        rest = [other for other in rest if not other.topic or other.topic != request.topic]
        self._waiting = asked + sorted([*rest, request], key=lambda other: bool(other.topic))
        self._send()

    def stop(self) -> None:
        """End the process, and forget the requests that it has not answered."""
        self._waiting.clear()
        if (process := self._release()) is not None:
            process.kill()
            process.waitForFinished(2000)
        self.busy_changed.emit(False)

    def _send(self) -> None:
        self.busy_changed.emit(self.is_busy)
        if self._is_asking or not self._waiting:
            return
        self._is_asking = True
        try:
            lines = [self._waiting[0].make()]
        except EditError as error:
            self._finish({"error": str(error)})
            return
        if (process := self._process) is None:
            process, lines = self._start(), [self._opening, *lines]
        process.write("".join(json.dumps(line) + "\n" for line in lines).encode())

    def _start(self) -> QProcess:
        self._process = process = new_process({**child_environment(), **self._variables})
        process.setParent(self)
        self._unfinished_line = b""
        process.readyReadStandardOutput.connect(self._read)
        process.readyReadStandardError.connect(partial(self._listen, process))
        process.finished.connect(self._died)
        process.errorOccurred.connect(self._failed)
        process.start(self._command[0], [*self._command[1:], "qgis", "serve"])
        return process

    def _read(self) -> None:
        while self._process is not None and self._process.canReadLine() and self._is_asking:
            self._finish(json.loads(bytes(self._process.readLine())))

    def _finish(self, reply: Message) -> None:
        request, self._deaths, self._is_asking = self._waiting.pop(0), 0, False
        try:
            request.answer(reply)
        finally:
            self._send()

    def _listen(self, process: QProcess) -> None:
        heard = self._unfinished_line + bytes(process.readAllStandardError())
        lines, _, self._unfinished_line = heard.rpartition(b"\n")
        for line in filter(None, map(str.strip, lines.decode(errors="replace").splitlines())):
            message = read_message(line)
            if message["kind"] == "progress":
                self.progressed.emit(message["stage"].capitalize(), message["percent"])
            else:
                self._last_words = message["text"]

    def _failed(self, error: Any) -> None:
        if error == QProcess.ProcessError.FailedToStart:
            self._last_words = f"{self._command[0]} cannot be started"
            self._died()

    def _died(self, *_: Any) -> None:
        """Ask a new process once more. If that dies too, the request is the likely cause."""
        was_asking = self._is_asking
        self._release()
        self._deaths += was_asking
        if was_asking and self._deaths > 1:
            self._finish({"error": f"bldgx stopped ({self._last_words or 'it gave no reason'})."})
        else:
            self._send()

    def _release(self) -> QProcess | None:
        process, self._process, self._is_asking = self._process, None, False
        if process is not None:
            process.blockSignals(True)
            process.deleteLater()
        return process
