"""Requests to a map server: a few at a time, each address once, and again after a failure."""

import base64
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import cache
from http.client import HTTPException, IncompleteRead, InvalidURL
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, build_opener

from bldgx.core.locations import server_name
from bldgx.core.version import __version__
from bldgx.errors import BldgxError, InputError

USER_AGENT = f"bldgx/{__version__}"
_AT_ONCE = 4
_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT = 300
_TIMEOUT = 60
_MOST_BYTES = 64 * 2**20
_MISSING = (204, 404, 410)
_PASSING = (408, 425, 429)

Check = Callable[[bytes], str | None]
"""Says what is wrong with an answer, if anything is."""


class Refusal(InputError):
    """The server understood the request, and will not serve it."""


class Fetcher:
    """Keeps every answer in a temporary file until it is closed. Safe from any thread."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_AT_ONCE, "bldgx-web")
        self._lock, self._closing = threading.Lock(), threading.Event()
        # Without a name, SQLite makes a file that disappears even if the process is killed.
        self._answers = sqlite3.connect("", check_same_thread=False, isolation_level=None)
        self._answers.execute("CREATE TABLE answers (url TEXT PRIMARY KEY, content BLOB)")
        self._running: dict[str, Future[bytes]] = {}
        self._quiet_until = 0.0
        self._failures: dict[str, str] = {}

    def get(self, url: str, check: Check) -> Future[bytes]:
        """Empty bytes stand for something that the server does not have."""
        with self._lock:
            known = self._answers.execute(
                "SELECT content FROM answers WHERE url = ?", [url]
            ).fetchone()
            if known:
                done: Future[bytes] = Future()
                done.set_result(known[0])
                return done
            if url not in self._running:
                self._running[url] = self._pool.submit(self._keep, url, check)
            return self._running[url]

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown(cancel_futures=True)
        self._answers.close()

    def _keep(self, url: str, check: Check) -> bytes:
        content = self._insist(url, check)
        with self._lock:
            self._answers.execute("INSERT INTO answers VALUES (?, ?)", [url, content])
            del self._running[url]
        return content

    def _insist(self, url: str, check: Check) -> bytes:
        server, wait, cause = server_name(url), 0.0, "the run was stopped"
        for usual_wait in (*_WAITS, 0):
            stopped = self._closing.wait(max(wait, self._quiet_until - time.monotonic()))
            if stopped or server in self._failures:
                break
            wait = usual_wait
            try:
                content = _download(url)
                if not content or (problem := check(content)) is None:
                    return content
                cause = problem
            except HTTPError as error:
                with error:
                    if _is_missing(error):
                        return b""
                cause = f"HTTP {error.code}"
                if error.code < 500 and error.code not in _PASSING:
                    raise Refusal(
                        f"{server} refuses the request ({cause}); check the address and your key."
                    ) from None
                if asked := _retry_after(error.headers.get("Retry-After", "")):
                    # The server asks it of the client, not of one request.
                    self._quiet_until = max(
                        self._quiet_until, time.monotonic() + min(asked, _LONGEST_WAIT)
                    )
            except (InvalidURL, UnicodeError):
                raise Refusal(f"The address of {server} is malformed; copy it again.") from None
            except (OSError, HTTPException) as error:
                reason = getattr(error, "reason", error)
                cause = getattr(reason, "strerror", None) or type(reason).__name__
        raise BldgxError(
            f"{server} keeps failing ({self._failures.setdefault(server, cause)}); run the same "
            "command again later, and it goes on where it stopped."
        )


@cache
def fetcher() -> Fetcher:
    """The one that all readers share, until ``close_fetcher``."""
    return Fetcher()


def close_fetcher() -> None:
    if fetcher.cache_info().currsize:
        fetcher().close()
        fetcher.cache_clear()


def _download(url: str) -> bytes:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https"):
        raise InvalidURL
    plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    request = Request(quote(plain, safe="%/:?=&;,@+!$*()'~[]"), headers={"User-Agent": USER_AGENT})
    if parts.username is not None:
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        request.add_unredirected_header(
            "Authorization", f"Basic {base64.b64encode(login).decode()}"
        )
    # A new opener sees the proxy settings of the moment.
    with build_opener().open(request, timeout=_TIMEOUT) as response:
        content = response.read(_MOST_BYTES)
        if response.length:
            raise IncompleteRead(b"")
        is_packed = response.headers.get("Content-Encoding") == "gzip"
    try:
        return zlib.decompressobj(31).decompress(content, _MOST_BYTES) if is_packed else content
    except zlib.error:
        raise IncompleteRead(b"") from None


def _is_missing(error: HTTPError) -> bool:
    """A WMTS calls a tile beyond its layer a bad request."""
    with suppress(OSError, HTTPException):
        return error.code in _MISSING or (
            error.code == 400 and b"TileOutOfRange" in error.read(4096)
        )
    return False


def _retry_after(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0
