"""A single HTTP request to a map server, and the error reports that come in place of imagery."""

import base64
import os
import re
import zlib
from http.client import IncompleteRead, InvalidURL
from string import punctuation
from urllib.parse import quote, unquote, unquote_plus, urlsplit
from urllib.request import Request, build_opener

from bldgx.core.locations import server_name, without_secrets
from bldgx.core.version import __version__
from bldgx.errors import InputError

USER_AGENT = f"bldgx/{__version__}"
# This is the socket timeout in seconds.
_TIMEOUT = 60
_MOST_BYTES = 64 * 2**20
# Only this many bytes at the start of an answer are searched for an error report.
HEAD = 8192
_REPORT = re.compile(
    rb"<(?:\w+:)?(?:ServiceException|ExceptionText)\b[^>]*>(?:\s*<!\[CDATA\[)?([^<\]]*)"
)
_CODE = re.compile(rb"""<(?:\w+:)?(?:Service)?Exception\s[^>]*?\w*[cC]ode=["'](\w+)""")
# Servers use these codes, or none, for their own failures too, such as a timeout of a database.
_VAGUE_CODES = (b"", b"NoApplicableCode", b"internalError", b"InternalError")
_WRONG_REQUEST = re.compile(
    r"(?i)invalid|unknown (layer|style|format)|no such|could not find|unsupported|not (be )?"
    r"(found|defined|supported|allowed|offered)|does not exist|missing|denied|unauthori[sz]ed"
)
# The values of these parameters are not secret, and they help the user to understand a report.
_PUBLIC = re.compile(r"(?i)[?&](service|request|version|layers?|styles?|[cs]rs|format)=[^&]*")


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


class Refusal(InputError):
    """The request is malformed or the server rejects it, so retrying would not help."""


def complaint(content: bytes, url: str) -> str | None:
    """Return the text of a server's exception report, or None if ``content`` is not one.

    Any part of the URL that the text repeats is removed, because it may be a secret.
    """
    found = _REPORT.search(content[:HEAD])
    if found is None:
        return None
    text = without_secrets(found[1].decode(errors="replace"))
    parts = re.findall(r"[^/?&=:@]{4,}", _PUBLIC.sub("&", url))
    for part in sorted(parts, key=len, reverse=True):
        for spelling in (part, unquote(part), unquote_plus(part)):
            text = text.replace(spelling, "...")
    return " ".join(text.split())[:200].rstrip(".") or "an exception report"


def is_out_of_range(content: bytes) -> bool:
    """Return whether a WMTS reports that the map tile lies outside its layer."""
    return content.lstrip()[:1] == b"<" and b"TileOutOfRange" in content[:HEAD]


def refuse_if_final(content: bytes, url: str) -> None:
    """Raise ``Refusal`` if ``content`` shows that the same request would only fail again."""
    head, server = content[:HEAD], server_name(url)
    if re.search(rb"<(\w+:)?\w*Capabilities[\s>]", head):
        raise Refusal(f"{server} sends its capabilities in place of imagery; check the address.")
    text, code = complaint(content, url), _CODE.search(head)
    if (code and code[1] not in _VAGUE_CODES) or (text and _WRONG_REQUEST.search(text)):
        raise Refusal(
            f"{server} rejects the request ({text or 'an exception report'}); "
            "check the layer, the other parameters and your key in the address."
        )
