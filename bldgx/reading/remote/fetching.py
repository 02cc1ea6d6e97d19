"""HTTP requests to a map server, with a cache, retries and a limit on concurrent requests."""

import signal
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cache, partial
from http.client import HTTPException, InvalidURL
from queue import SimpleQueue
from types import FrameType
from typing import Any, NamedTuple
from urllib.error import HTTPError

from bldgx.core.locations import server_name
from bldgx.errors import BldgxError
from bldgx.reading.remote.transfer import HEAD, Refusal, complaint, download, is_out_of_range

_AT_ONCE = 4
# These times are in seconds: the waits between attempts, the longest Retry-After that is obeyed,
# and how often a waiting thread looks whether the run was stopped.
_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT = 300
_GLANCE = 0.2
# These HTTP statuses mean that the server has nothing at the URL.
_MISSING = (204, 404, 410)
# Some servers use these for a missing tile too. A cloud bucket that may not be listed answers 403.
_AMBIGUOUS = (400, 403)
# These HTTP statuses are retried, as are all from 500 up.
_TRANSIENT = (408, 425, 429)
_STOPPED = "The run was stopped."

Check = Callable[[bytes], str | None]
"""A function that describes what is wrong with a response body, or returns None if it is good.

It raises ``Refusal`` if another attempt would not help.
"""
_Handler = Callable[[int, FrameType | None], Any]


@dataclass(frozen=True)
class Answer:
    """A response body that may still be on its way."""

    future: Future[bytes]
    is_stopped: Callable[[], bool] = bool

    @classmethod
    def of(cls, content: bytes) -> "Answer":
        """Return an answer that has already arrived."""
        future: Future[bytes] = Future()
        future.set_result(content)
        return cls(future)

    def result(self) -> bytes:
        """Wait for the body, which is empty if the server has nothing at the URL."""
        while True:
            with suppress(TimeoutError):
                self.future.exception(_GLANCE)
            if self.future.done():
                return self.future.result()
            if self.is_stopped():
                raise BldgxError(_STOPPED)


class _Job(NamedTuple):
    url: str
    check: Check
    witness: str | None
    optional: bool
    future: Future[bytes]


class Fetcher:
    """A thread-safe downloader that caches every response in a temporary file until closed."""

    def __init__(self) -> None:
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._interrupts = Interrupts()
        # Given an empty name, SQLite uses a temporary file that is removed even if the process is
        # killed.
        self._answers = sqlite3.connect("", check_same_thread=False, isolation_level=None)
        self._answers.execute("CREATE TABLE answers (url TEXT PRIMARY KEY, content BLOB)")
        self._running: dict[str, Future[bytes]] = {}
        self._quiet_until = 0.0
        self._failures: dict[str, str] = {}
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        # Python waits at exit for the threads of an executor, even if a server keeps them hanging.
        for _ in range(_AT_ONCE):
            threading.Thread(target=self._work, name="bldgx-web", daemon=True).start()

    def get(
        self, url: str, check: Check, *, witness: str | None = None, optional: bool = False
    ) -> Answer:
        """Start to download ``url``, unless it is in the cache or on its way.

        The request is retried if it fails, or if ``check`` finds a problem with the body.
        ``witness`` is a URL that the server has served. While it still does, the key is good, so a
        rejection of ``url`` means that there is nothing there. An ``optional`` request is retried
        only once, and its failure does not count against the server.
        """
        with self._lock:
            known = self._answers.execute(
                "SELECT content FROM answers WHERE url = ?", [url]
            ).fetchone()
            if known:
                return Answer.of(known[0])
            if url not in self._running:
                self._running[url] = Future()
                self._jobs.put(_Job(url, check, witness, optional, self._running[url]))
            return Answer(self._running[url], self._is_stopped)

    def close(self) -> None:
        """Abandon the pending requests and delete the cache."""
        self._interrupts.close()
        with self._lock:
            self._closing.set()
            self._answers.close()
        for _ in range(_AT_ONCE):
            self._jobs.put(None)

    def _is_stopped(self) -> bool:
        return self._interrupts.happened or self._closing.is_set()

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                content = self._keep(job)
            except Exception as error:
                job.future.set_exception(error)
            else:
                job.future.set_result(content)

    def _keep(self, job: _Job) -> bytes:
        try:
            content = self._retry(job)
            with self._lock:
                if not self._closing.is_set():
                    self._answers.execute("INSERT INTO answers VALUES (?, ?)", [job.url, content])
        except sqlite3.Error as error:
            raise BldgxError(
                f"The tiles cannot be kept in the temporary folder ({error}); free some space."
            ) from error
        finally:
            with self._lock:
                del self._running[job.url]
        return content

    def _retry(self, job: _Job) -> bytes:
        """Download the job's URL, waiting longer after each failure.

        Once one request has used up its attempts, all further requests to that server fail too.
        """
        server, wait, cause, advice = server_name(job.url), 0.0, "", ""
        for usual_wait in (*(_WAITS[:1] if job.optional else _WAITS), 0):
            self._closing.wait(max(wait, self._quiet_until - time.monotonic()))
            if self._is_stopped():
                raise BldgxError(_STOPPED)
            if server in self._failures:
                raise BldgxError(self._failures[server])
            wait, advice = usual_wait, "run the same command again later"
            try:
                content = _attempt(job)
                if not content or (problem := job.check(content)) is None:
                    return content
                cause = problem
                advice = "check the address and your key. If they are right, repeat the command"
            except HTTPError as error:
                cause = f"HTTP {error.code}"
                if asked := _retry_after(error.headers.get("Retry-After", "")):
                    # Retry-After applies to the whole client, so every request waits.
                    self._quiet_until = max(
                        self._quiet_until, time.monotonic() + min(asked, _LONGEST_WAIT)
                    )
            except (OSError, HTTPException, ValueError) as error:
                if isinstance(error, InvalidURL) or not isinstance(error, OSError | HTTPException):
                    raise Refusal(f"The address of {server} is malformed; copy it again.") from None
                reason = getattr(error, "reason", error)
                cause = getattr(reason, "strerror", None) or type(reason).__name__
        message = f"{server} keeps failing ({cause}); {advice}, and it goes on where it stopped."
        raise BldgxError(message if job.optional else self._failures.setdefault(server, message))


@cache
def fetcher() -> Fetcher:
    """Return the fetcher that all readers share until ``close_fetcher`` is called."""
    return Fetcher()


def close_fetcher() -> None:
    """Close the shared fetcher, if there is one. The next call to ``fetcher`` makes a new one."""
    if fetcher.cache_info().currsize:
        fetcher().close()
        fetcher.cache_clear()


def _attempt(job: _Job) -> bytes:
    """Download once. An ``HTTPError`` is raised only if another attempt may succeed."""
    try:
        content = download(job.url)
        return b"" if is_out_of_range(content) else content
    except HTTPError as error:
        status, body = error.code, b""
        with error, suppress(OSError, HTTPException):
            body = error.read(HEAD)
        if status in _MISSING or is_out_of_range(body):
            return b""
        if status >= 500 or status in _TRANSIENT:
            raise
    if status in _AMBIGUOUS and job.witness:
        again = _attempt(job._replace(url=job.witness, witness=None))
        if again and job.check(again) is None:
            return b""
    cause = ": ".join(filter(None, [f"HTTP {status}", complaint(body, job.url)]))
    referer = ", and set BLDGX_REFERER if the provider wants a referer" if status == 403 else ""
    raise Refusal(
        f"{server_name(job.url)} refuses the request ({cause}); "
        f"check the address and your key{referer}."
    )


def _retry_after(text: str) -> float:
    """Return the seconds to wait for a Retry-After header, which holds either seconds or a date."""
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0


class Interrupts:
    """Wraps the program's signal handlers until closed, and notes when one of them raises.

    Python raises ``KeyboardInterrupt`` in the main thread alone. That thread then waits for its
    workers, which would in turn wait for a server that hangs.
    """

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
