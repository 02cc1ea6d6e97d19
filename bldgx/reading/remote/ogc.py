"""What WMS and WMTS have in common: URL parameters, and XML capabilities and error reports."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from bldgx.core.locations import server_name, without_secrets
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.fetching import Refusal, fetcher

_STANDARD = frozenset(
    [
        "service",
        "request",
        "version",
        "layers",
        "layer",
        "styles",
        "style",
        "crs",
        "srs",
        "bbox",
        "width",
        "height",
        "format",
        "transparent",
        "tilematrixset",
        "tilematrix",
        "tilerow",
        "tilecol",
    ]
)


@dataclass(frozen=True)
class Service:
    """The URL of a WMS or WMTS, split into two parts.

    ``base`` is the URL with only the server's own parameters, such as an API key. ``asked`` holds
    the standard OGC parameters that the user gave, with their names in lower case.
    """

    base: str = field(repr=False)
    asked: dict[str, str]

    @classmethod
    def parse(cls, location: str) -> "Service":
        """Parse a URL, or one of GDAL's forms ``WMS:address`` and ``WMTS:address,layer=name``."""
        url, *extras = re.split(
            r"(?i),(?=(?:layer|tilematrixset|style)=)", re.sub("(?i)^WMT?S:", "", location)
        )
        address, _, query = url.partition("?")
        pairs = parse_qsl("&".join([query, *extras]), keep_blank_values=True)
        own = [
            part
            for part in query.split("&")
            if part and part.split("=")[0].lower() not in _STANDARD
        ]
        asked = {name.lower(): value for name, value in pairs if name.lower() in _STANDARD}
        return cls(f"{address}?{'&'.join(own)}".rstrip("?"), asked)

    @property
    def name(self) -> str:
        """The server's name, for use in messages."""
        return server_name(self.base)

    def url(self, **parameters: object) -> str:
        """Return the base URL with ``parameters`` added, their names in upper case."""
        query = urlencode({name.upper(): value for name, value in parameters.items()}, safe=":,/")
        return f"{self.base}{'&' if '?' in self.base else '?'}{query}"

    def capabilities(self, kind: str) -> Element:
        """Fetch the capabilities document of a ``kind`` of service, "WMS" or "WMTS".

        XML namespaces are removed from the tags, because they differ between versions.
        """
        is_document = urlsplit(self.base).path.lower().endswith(".xml")
        url = self.base if is_document else self.url(service=kind, request="GetCapabilities")
        content = fetcher().get(url, lambda _: None).result()
        try:
            root = ElementTree.fromstring(content)
        except (ElementTree.ParseError, LookupError, ValueError):
            root = Element("none")
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if not root.tag.endswith("Capabilities"):
            cause = complaint(content, self.base) or "no capabilities"
            raise Refusal(f"{self.name} does not answer as a {kind} ({cause}); check the address.")
        return root

    def only_layer(self, names: Sequence[str], parameter: str) -> str:
        """Return the layer that the URL names or, if it names none, the server's only layer.

        Otherwise raise ``InputError``, which tells the user to choose a layer with ``parameter``.
        """
        asked = self.asked.get("layers") or self.asked.get("layer")
        if asked in names or (asked is None and len(names) == 1):
            return asked or names[0]
        listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(
            f"{self.name} has the layers {listed}; name one in the address with {parameter}=."
        )


def complaint(content: bytes, url: str) -> str | None:
    """Return the text of a server's exception report, or None if ``content`` is not one.

    Any part of the URL that the text repeats is removed, because it may be a secret.
    """
    found = re.search(
        rb"<(?:\w+:)?(?:ServiceException|ExceptionText)\b[^>]*>(?:\s*<!\[CDATA\[)?([^<\]]*)",
        content[:8192],
    )
    if found is None:
        return None
    text = without_secrets(found[1].decode(errors="replace"))
    for part in re.findall(r"[^/?&=:@]{4,}", Service.parse(url).base):
        text = text.replace(part, "...").replace(unquote(part), "...")
    return " ".join(text.split())[:200].rstrip(".") or "an exception report"


def crs_name(text: str) -> str:
    """Return a code that PROJ knows for an OGC CRS name, which may be a URN or an obsolete code."""
    if text.upper().endswith(("CRS84", "CRS:84")):
        return "OGC:CRS84"
    code = re.split("[:/]", text.strip())[-1]
    return "EPSG:3857" if code in ("900913", "102100", "3785") else f"EPSG:{code}"


def is_north_first(crs: str) -> bool:
    """Return whether the CRS puts northing or latitude before easting or longitude."""
    first, second = (axis.direction for axis in crs_tools.parse(crs).axis_info[:2])
    return first in ("north", "south") and second in ("east", "west")
