"""What WMS and WMTS share: parameters in the address, and XML for capabilities and errors."""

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
    """``base`` keeps the server's own parameters, such as a key; ``asked``, the standard ones."""

    base: str = field(repr=False)
    asked: dict[str, str]

    @classmethod
    def parse(cls, location: str) -> "Service":
        """Also reads GDAL's ``WMS:address`` and ``WMTS:address,layer=name``."""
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
        return server_name(self.base)

    def url(self, **parameters: object) -> str:
        query = urlencode({name.upper(): value for name, value in parameters.items()}, safe=":,/")
        return f"{self.base}{'&' if '?' in self.base else '?'}{query}"

    def capabilities(self, kind: str) -> Element:
        """Without namespaces, which differ between versions."""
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
        asked = self.asked.get("layers") or self.asked.get("layer")
        if asked in names or (asked is None and len(names) == 1):
            return asked or names[0]
        listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        raise InputError(
            f"{self.name} has the layers {listed}; name one in the address with {parameter}=."
        )


def complaint(content: bytes, url: str) -> str | None:
    """The text of a server's exception report, less whatever it repeats of the address."""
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
    """From a URN, or a code that PROJ no longer lists."""
    if text.upper().endswith(("CRS84", "CRS:84")):
        return "OGC:CRS84"
    code = re.split("[:/]", text.strip())[-1]
    return "EPSG:3857" if code in ("900913", "102100", "3785") else f"EPSG:{code}"


def is_north_first(crs: str) -> bool:
    first, second = (axis.direction for axis in crs_tools.parse(crs).axis_info[:2])
    return first in ("north", "south") and second in ("east", "west")
