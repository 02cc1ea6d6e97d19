"""Functions that hold the interpreter's lock, run in worker processes.

``multiprocessing`` would import the user's script again, and its workers outlive a killed parent.
These are plain children that end when their input does.
"""

import faulthandler
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, TypeVar

T = TypeVar("T")
_Stream = IO[bytes] | int

# Our own threads and processes fill the cores; a BLAS or OpenCV pool beside them only spins.
SINGLE_THREADED_POOLS = {"OPENBLAS_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}
_SECONDS_TO_END = 2
_START = (
    "import pickle, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
)


class Workers:
    """Up to ``count`` processes, started as they are needed. With none, calls run in place."""

    def __init__(self, count: int = 0) -> None:
        self.count = count if _can_start_python() else 0
        self.warnings: list[str] = []
        self._logs: dict[subprocess.Popen[bytes], IO[bytes]] = {}
        self._idle: queue.LifoQueue[subprocess.Popen[bytes] | None] = queue.LifoQueue()
        for _ in range(self.count):
            self._idle.put(None)

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Safe from any thread. Waits for a free worker, and then for its result."""
        if not self.count:
            return function(*arguments)
        worker = self._idle.get()
        try:
            worker = worker or self._start()
            assert worker.stdin and worker.stdout
            pickle.dump((function, arguments), worker.stdin, pickle.HIGHEST_PROTOCOL)
            worker.stdin.flush()
            result, error = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as failure:
            self._report_loss(worker, failure)
            # A new process takes its place, unless they keep dying.
            worker = None if len(self._logs) < 2 * self.count else worker
            result, error = function(*arguments), None
        finally:
            self._idle.put(worker)
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        for worker, log in self._logs.items():
            worker.kill()
            with suppress(OSError), log, worker:
                pass

    def _report_loss(self, worker: subprocess.Popen[bytes] | None, failure: Exception) -> None:
        """Adds a warning with the worker's last words, or else with how it ended."""
        cause = str(failure)
        if worker is not None:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_SECONDS_TO_END)
            worker.kill()
            log = self._logs[worker]
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines()
            cause = lines[-1] if lines else f"it ended with the status {worker.wait()}"
        warning = f"A worker process died ({cause}), so its work was done here, more slowly."
        self.warnings += [] if self.warnings else [warning]

    def _start(self) -> subprocess.Popen[bytes]:
        log = tempfile.TemporaryFile()  # noqa: SIM115
        worker = _start_python(subprocess.PIPE, subprocess.PIPE, log, {})
        self._logs[worker] = log
        assert worker.stdin
        pickle.dump(sys.path, worker.stdin)
        return worker


def call_apart(function: Callable[[], T], seconds: float, variables: Mapping[str, str]) -> T:
    """Calls it in a new process. Raises ``ChildProcessError`` if that crashes or takes too long."""
    if not _can_start_python():
        raise ChildProcessError("this program cannot start a process to try it in")
    with ExitStack() as stack:
        request, answer = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
        pickle.dump(sys.path, request)
        pickle.dump((_call_within, (function, 2 * seconds)), request, pickle.HIGHEST_PROTOCOL)
        request.seek(0)
        child = _start_python(request, answer, subprocess.DEVNULL, variables)
        try:
            cause = f"its process ended with the status {child.wait(seconds)}"
        except subprocess.TimeoutExpired:
            cause = f"it gave no answer in {seconds:g} seconds"
        finally:
            child.kill()
            # A process that is stuck in a driver may never end.
            with suppress(subprocess.TimeoutExpired):
                child.wait(_SECONDS_TO_END)
        answer.seek(0)
        try:
            result, error = pickle.load(answer)
        except (EOFError, pickle.UnpicklingError):
            raise ChildProcessError(cause) from None
    if error is not None:
        raise error
    return result


def _call_within(function: Callable[[], T], seconds: float) -> T:
    """Ends this process after so long, in case its parent has been killed."""
    faulthandler.dump_traceback_later(seconds, exit=True)
    return function()


def _can_start_python() -> bool:
    """Inside a host such as QGIS, the executable is not Python."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    return is_python and not getattr(sys, "frozen", False)


def _start_python(
    stdin: _Stream, stdout: _Stream, stderr: _Stream, variables: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START],
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        env={**os.environ, **SINGLE_THREADED_POOLS, **variables},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def serve() -> None:
    """A worker's loop."""
    answers = os.fdopen(os.dup(1), "wb")
    # What a library prints must not get among the answers.
    os.dup2(2, 1)
    with suppress(EOFError):
        while True:
            function, arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = function(*arguments), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error  # type: ignore[assignment]
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
