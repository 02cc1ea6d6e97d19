"""A single HTTP request to a map server."""

import base64
import os
import zlib
from http.client import IncompleteRead, InvalidURL
from string import punctuation
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, build_opener

from bldgx.core.locations import server_name
from bldgx.core.version import __version__
from bldgx.reading.remote.complaints import Refusal

USER_AGENT = f"bldgx/{__version__}"
# This is the socket timeout in seconds.
_TIMEOUT = 60
_MOST_BYTES = 64 * 2**20


def download(url: str, posted: bytes | None = None) -> bytes:
    """Return the whole body at ``url``, or raise the error of ``urllib`` or ``http.client``.

    ``posted`` is JSON to send. Raise ``Refusal`` if the body is too large.
    """
    request = _request(url)
    if posted is not None:
        request.data = posted
        request.add_header("Content-Type", "application/json")
    # Build a new opener each time, so that it uses the current proxy settings.
    with build_opener().open(request, timeout=_TIMEOUT) as response:
        _check_size(response.length or 0, url)
        content = response.read(_MOST_BYTES + 1)
        _check_size(len(content), url)
        if response.length:
            raise IncompleteRead(b"")
        is_packed = response.headers.get("Content-Encoding", "").lower() == "gzip"
    if not (is_packed and content):
        return content
    unpacker = zlib.decompressobj(31)
    try:
        content = unpacker.decompress(content, _MOST_BYTES + 1)
    except zlib.error:
        raise IncompleteRead(b"") from None
    _check_size(len(content), url)
    if not unpacker.eof:
        raise IncompleteRead(b"")
    return content


def _request(url: str) -> Request:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https"):
        raise InvalidURL
    plain = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    request = Request(quote(plain, safe="%/:?=&;,@+!$*()'~[]"), headers={"User-Agent": USER_AGENT})
    if referer := os.environ.get("BLDGX_REFERER", "").strip():
        request.add_header("Referer", quote(referer, safe=punctuation + " "))
    if parts.username is not None:
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        request.add_unredirected_header(
            "Authorization", f"Basic {base64.b64encode(login).decode()}"
        )
    return request


def _check_size(size: int, url: str) -> None:
    if size > _MOST_BYTES:
        raise Refusal(
            f"{server_name(url)} sends an answer of over {_MOST_BYTES / 2**20:g} MiB, which is too "
            "large for a tile or for capabilities; check the address, or ask the provider for "
            "the address of a single layer."
        )
