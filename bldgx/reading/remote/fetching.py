"""HTTP requests to a map server, with a cache, retries and a limit on concurrent requests."""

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
# These times are in seconds: the waits between attempts, the longest Retry-After that is obeyed,
# and the socket timeout.
_WAITS = (0.2, 0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT = 300
_TIMEOUT = 60
_MOST_BYTES = 64 * 2**20
# These HTTP statuses mean that the server has nothing at the URL.
_MISSING = (204, 404, 410)
# These HTTP statuses are retried, as are all from 500 up.
_TRANSIENT = (408, 425, 429)

Check = Callable[[bytes], str | None]
"""A function that describes what is wrong with a response body, or returns None if it is good."""


class Refusal(InputError):
    """The request is malformed or the server rejects it, so retrying would not help."""


class Fetcher:
    """A thread-safe downloader that caches every response in a temporary file until closed."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_AT_ONCE, "bldgx-web")
        self._lock, self._closing = threading.Lock(), threading.Event()
        # Given an empty name, SQLite uses a temporary file that is removed even if the process is
        # killed.
        self._answers = sqlite3.connect("", check_same_thread=False, isolation_level=None)
        self._answers.execute("CREATE TABLE answers (url TEXT PRIMARY KEY, content BLOB)")
        self._running: dict[str, Future[bytes]] = {}
        self._quiet_until = 0.0
        self._failures: dict[str, str] = {}

    def get(self, url: str, check: Check) -> Future[bytes]:
        """Return a future for the body at ``url``, which is empty if the server has nothing there.

        The request is retried if it fails, or if ``check`` finds a problem with the body.
        """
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
        """Cancel the pending requests and delete the cache."""
        self._closing.set()
        self._pool.shutdown(cancel_futures=True)
        self._answers.close()

    def _keep(self, url: str, check: Check) -> bytes:
        content = self._retry(url, check)
        with self._lock:
            self._answers.execute("INSERT INTO answers VALUES (?, ?)", [url, content])
            del self._running[url]
        return content

    def _retry(self, url: str, check: Check) -> bytes:
        """Download ``url``, waiting longer after each failure.

        Once one request has used up its attempts, all further requests to that server fail too.
        """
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
                if error.code < 500 and error.code not in _TRANSIENT:
                    raise Refusal(
                        f"{server} refuses the request ({cause}); check the address and your key."
                    ) from None
                if asked := _retry_after(error.headers.get("Retry-After", "")):
                    # Retry-After applies to the whole client, so every request waits.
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
    """Return the fetcher that all readers share until ``close_fetcher`` is called."""
    return Fetcher()


def close_fetcher() -> None:
    """Close the shared fetcher, if there is one. The next call to ``fetcher`` makes a new one."""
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
    # Build a new opener each time, so that it uses the current proxy settings.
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
    """Return whether the error means that the server has nothing at the URL.

    A WMTS reports a map tile outside its layer as a bad request (400).
    """
    with suppress(OSError, HTTPException):
        return error.code in _MISSING or (
            error.code == 400 and b"TileOutOfRange" in error.read(4096)
        )
    return False


def _retry_after(text: str) -> float:
    """Return the seconds to wait for a Retry-After header, which holds either seconds or a date."""
    with suppress(ValueError):
        return float(text)
    with suppress(ValueError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0
