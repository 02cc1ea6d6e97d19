"""What WMS and WMTS have in common: URL parameters, capabilities and the names of CRSs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, unquote, urlencode, urljoin, urlsplit
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from bldgx.core.locations import server_name
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.fetching import fetcher
from bldgx.reading.remote.transfer import Refusal, complaint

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
_MERCATOR_CODES = ("900913", "102100", "102113", "3785")
# The standards reserve these values, so a server need not list them.
_KEYWORDS = ("default", "current")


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
        kept = [
            part
            for part in query.split("&")
            if part and part.split("=")[0].lower() not in _STANDARD
        ]
        # The editors of OpenStreetMap leave blanks such as CRS={proj} for the client to fill in.
        asked = {
            name.lower(): value
            for name, value in pairs
            if name.lower() in _STANDARD and value and not re.search(r"\{.*\}", value)
        }
        return cls(f"{address}?{'&'.join(kept)}".rstrip("?"), asked)

    @property
    def name(self) -> str:
        """The server's name, for use in messages."""
        return server_name(self.base)

    @property
    def is_document(self) -> bool:
        """Whether the URL is that of a capabilities file, which takes no requests."""
        return self.base.partition("?")[0].lower().endswith(".xml")

    def own_parameter(self, name: str) -> str | None:
        """Return the value of a parameter that is not a standard one, in any case of its name."""
        pairs = (part.partition("=") for part in self.base.partition("?")[2].split("&"))
        values = [unquote(value) for key, _, value in pairs if unquote(key).lower() == name.lower()]
        return values[-1] if values else None

    def without(self, names: Sequence[str]) -> "Service":
        """Return the service without those of its own parameters that have these names."""
        return replace(self, base=_without(self.base, [name.lower() for name in names]))

    def link(self, address: str) -> str:
        """Resolve an address that the capabilities give.

        The user's login and key are added only if it points to the server that the user named.
        """
        try:
            ours = urlsplit(self.base)
            theirs = urlsplit(urljoin(self.base, address.strip()))
        except ValueError:
            raise InputError(
                f"{self.name} gives a malformed address for its tiles; tell its provider."
            ) from None
        host, our_host = (parts.netloc.rpartition("@")[2].lower() for parts in (theirs, ours))
        if host != our_host or theirs.scheme not in (ours.scheme, "https"):
            return theirs.geturl()
        names = [part.partition("=")[0].lower() for part in ours.query.split("&")]
        # The server's parameters with a blank stay, because the blank is filled in later.
        kept = [
            part
            for part in theirs.query.split("&")
            if "{" in part or part.partition("=")[0].lower() not in names
        ]
        query = "&".join(filter(None, [*kept, ours.query]))
        return theirs._replace(netloc=ours.netloc, query=query).geturl()

    def endpoints(self, get: Element | None) -> list["Service"]:
        """Return the addresses at which to ask for imagery, with the likelier one first.

        ``get`` is the element of the capabilities that links to the server's own choice. A server
        behind a proxy often names a host that nobody else can reach, so the user's address comes
        before that of another host.
        """
        links = [
            value
            for element in (() if get is None else get.iter())
            for name, value in element.attrib.items()
            if name.endswith("href") and value.strip()
        ]
        if not links:
            return [self]
        try:
            named = replace(self, base=_without(self.link(links[0]), list(_STANDARD)))
        except InputError:
            return [self]
        if named.base == self.base or self.is_document:
            return [named]
        return [named, self] if named.name == self.name else [self, named]

    def url(self, **parameters: object) -> str:
        """Return the base URL with ``parameters`` added, their names in upper case."""
        query = urlencode({name.upper(): value for name, value in parameters.items()}, safe=":,/")
        return f"{self.base}{'&' if '?' in self.base else '?'}{query}"

    def capabilities(self, kind: str, *, optional: bool = False) -> Element:
        """Fetch the capabilities document of a ``kind`` of service, "WMS" or "WMTS".

        XML namespaces are removed from the tags, because they differ between versions, and white
        space is removed from around the texts. An ``optional`` document is given up on sooner.
        """
        url = self.base if self.is_document else self.url(service=kind, request="GetCapabilities")
        content = fetcher().get(url, lambda _: None, optional=optional).result()
        try:
            root = ElementTree.fromstring(content.lstrip())
        except (ElementTree.ParseError, LookupError, ValueError):
            root = Element("none")
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
            element.text = (element.text or "").strip()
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
        if not names:
            raise InputError(f"{self.name} offers no layers; check the address and your key.")
        raise InputError(
            f"{self.name} has the layers {listed(names)}; "
            f"name one in the address with {parameter}=."
        )


def _without(url: str, names: Sequence[str]) -> str:
    address, _, query = url.partition("?")
    parts = filter(None, query.split("&"))
    kept = [part for part in parts if unquote(part.partition("=")[0]).lower() not in names]
    return f"{address}?{'&'.join(kept)}".rstrip("?")


def listed(names: Sequence[str]) -> str:
    """Return the first few names, joined for a message."""
    return ", ".join(names[:20]) + ", ..." * (len(names) > 20)


def crs_name(text: str) -> str | None:
    """Return a code that PROJ knows for an OGC CRS name, such as a URN or an obsolete code.

    Return None if the name is unknown, or is not that of a CRS in which a map can be drawn.
    """
    text = text.strip()
    if text.upper().endswith(("CRS84", "CRS:84")):
        return "OGC:CRS84"
    code = re.split("[:/#]", text)[-1]
    if code in _MERCATOR_CODES:
        return "EPSG:3857"
    authority = re.search("(?i)ESRI|IGNF", text)
    for owner in (authority[0].upper(),) if authority else ("EPSG", "ESRI"):
        with suppress(InputError):
            system = crs_tools.parse(f"{owner}:{code}")
            if system.is_projected or system.is_geographic:
                return f"{owner}:{code}"
    return None


def is_north_first(crs: str) -> bool:
    """Return whether the CRS puts northing or latitude before easting or longitude."""
    first, second = (axis.direction for axis in crs_tools.parse(crs).axis_info[:2])
    return first in ("north", "south") and second in ("east", "west")


@dataclass(frozen=True)
class Dimension:
    """A dimension as the capabilities describe it. ``parameter`` is its name in an address.

    A value may be an interval, which is written as ``start/end/step``.
    """

    parameter: str
    default: str
    values: list[str]

    @property
    def has_intervals(self) -> bool:
        return any("/" in value for value in self.values)

    def chosen(self, service: Service) -> str:
        """Return the value that the address asks for, or else the default.

        A value that is not offered is refused, because many servers would send their default.
        """
        asked = service.own_parameter(self.parameter)
        if not asked:
            return self.default or (self.values[-1].split("/")[0] if self.values else "")
        if asked in (*self.values, self.default) or asked.lower() in _KEYWORDS:
            return asked
        # A year or a day stands for the one full timestamp that begins with it.
        longer = [value for value in self.values if value.startswith((f"{asked}-", f"{asked}T"))]
        if len(longer) == 1 and not self.has_intervals:
            return longer[0]
        same_day = any(asked.startswith((f"{value}-", f"{value}T")) for value in self.values)
        if longer or same_day or self.has_intervals or "/" in asked or not self.values:
            return asked
        raise InputError(
            f"{service.name} has no {self.parameter} {asked} for that layer; give one of "
            f"{listed(self.values)} in the address with {self.parameter}=."
        )

    def warnings(self, service: Service) -> list[str]:
        """Return a warning if there is a choice of values and the address does not make it."""
        is_single = len(set(self.values)) < 2 and not self.has_intervals
        if is_single or service.own_parameter(self.parameter):
            return []
        return [
            f"{service.name} offers that layer for several values of {self.parameter}, and its "
            f"default, {self.chosen(service)}, is used; to choose one of {listed(self.values)}, "
            f"add {self.parameter}=VALUE to the address."
        ]


def dimension_warnings(service: Service, dimensions: list[Dimension]) -> list[str]:
    """Return warnings about dimensions that were not chosen, and about a time that is ignored."""
    warnings = [warning for dimension in dimensions for warning in dimension.warnings(service)]
    names = [dimension.parameter for dimension in dimensions]
    if service.own_parameter("time") and "time" not in map(str.lower, names):
        others = f" Its dimensions are {listed(names)}." if names else ""
        warnings.append(
            f"{service.name} lists no times for that layer, so TIME in the address may have no "
            f"effect.{others}"
        )
    return warnings
