"""Reads the error reports that map servers send in place of imagery."""

import re
from urllib.parse import unquote, unquote_plus

from bldgx.core.locations import server_name, without_secrets
from bldgx.errors import InputError

# Only this many bytes at the start of an answer are searched.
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
