"""One long-lived bldgx process that answers requests in JSON lines, without blocking QGIS."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from qgis.PyQt.QtCore import QObject, QProcess, QProcessEnvironment, pyqtSignal

from ..program import Message, child_environment, read_message


class Request(NamedTuple):
    """``make`` builds the message only when its turn comes, so that it sees all earlier edits."""

    make: Callable[[], Message]
    answer: Callable[[Message], None]


class Child(QObject):
    """Starts on the first request, and again if it dies. ``opening`` is sent first each time."""

    busy_changed = pyqtSignal(bool)
    progressed = pyqtSignal(str, int)

    def __init__(self, command: list[str], opening: Message, variables: dict[str, str]) -> None:
        super().__init__()
        self._command, self._opening, self._variables = command, opening, variables
        self._process: QProcess | None = None
        self._waiting: deque[Request] = deque()
        self._is_asking, self._deaths, self._last_words = False, 0, ""
        self._unfinished_line = b""

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def ask(self, request: Request) -> None:
        self._waiting.append(request)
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
        lines = [self._waiting[0].make()]
        if (process := self._process) is None:
            process, lines = self._start(), [self._opening, *lines]
        process.write("".join(json.dumps(line) + "\n" for line in lines).encode())

    def _start(self) -> QProcess:
        self._process = process = QProcess(self)
        environment, self._unfinished_line = QProcessEnvironment(), b""
        for name, value in {**child_environment(), **self._variables}.items():
            environment.insert(name, value)
        process.setProcessEnvironment(environment)
        process.readyReadStandardOutput.connect(self._read)
        process.readyReadStandardError.connect(self._listen)
        process.finished.connect(self._died)
        process.errorOccurred.connect(self._failed)
        process.start(self._command[0], [*self._command[1:], "qgis", "serve"])
        return process

    def _read(self) -> None:
        while self._process is not None and self._process.canReadLine() and self._is_asking:
            self._finish(json.loads(bytes(self._process.readLine())))

    def _finish(self, reply: Message) -> None:
        request, self._deaths = self._waiting.popleft(), 0
        try:
            request.answer(reply)
        finally:
            self._is_asking = False
            self._send()

    def _listen(self) -> None:
        assert self._process is not None
        heard = self._unfinished_line + bytes(self._process.readAllStandardError())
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
