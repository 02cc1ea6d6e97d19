"""Presents a WMS, which can render any box at any size, as a single zoom level of map tiles."""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from affine import Affine

from bldgx.errors import BldgxError, InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.levels import Level, Offer, centre_of, mercator_pixel
from bldgx.reading.remote.ogc import (
    Dimension,
    Service,
    crs_name,
    dimension_warnings,
    is_north_first,
    listed,
)
from bldgx.reading.vectors.polygons import Polygons

_TILE = 512
_USUAL_CRS = "EPSG:3857"
# A server may list thousands of CRSs, and only this many of them are considered.
_MOST_SYSTEMS = 200


@dataclass(frozen=True)
class _Layer:
    """A named layer, with the CRSs and the dimensions that it has or inherits."""

    systems: list[str]
    dimensions: dict[str, Dimension]
    is_group: bool


def wms_offers(
    service: Service, area: Polygons, pixel_size: float, zoom: int | None
) -> list[Offer]:
    """Return a level with pixels of ``pixel_size`` metres, for each way to ask that may work.

    If ``zoom`` is given, the pixel size of that Web Mercator zoom level is used instead.
    """
    root = _capabilities(service)
    layers = _layers(root)
    leaves = [name for name, layer in layers.items() if not layer.is_group]
    names = service.asked.get("layers") or service.only_layer(leaves or list(layers), "LAYERS")
    known = [layers[name] for name in names.split(",") if name in layers]
    formats = [element.text for element in root.findall("Capability/Request/GetMap/Format")]
    usable = (media_type for media_type in ("image/png", "image/jpeg") if media_type in formats)
    asked = {"styles": "", "format": next(usable, "image/png"), **service.asked, "layers": names}
    asked["crs"] = asked.get("crs") or asked.get("srs") or _best_crs(service, known, area)
    by_name = dict(pair for layer in known for pair in layer.dimensions.items())
    dimensions = list(by_name.values())
    warnings = dimension_warnings(service, dimensions) if known else []
    # The server applies its own defaults, which may differ from layer to layer.
    chosen = {
        dimension.parameter: dimension.chosen(service)
        for dimension in dimensions
        if service.own_parameter(dimension.parameter)
        or (dimension.values and not dimension.default)
    }
    if zoom is not None:
        latitude = centre_of(area, crs_tools.WGS84)[1]
        pixel_size = mercator_pixel(zoom) * math.cos(math.radians(latitude))
    largest = [root.findtext(f"Service/{tag}", "") for tag in ("MaxWidth", "MaxHeight")]
    side = min([_TILE, *(int(size) for size in largest if size.isdecimal() and int(size) >= 64)])
    get = root.find("Capability/Request/GetMap/DCPType/HTTP/Get")
    return [
        Offer(
            [_level(endpoint, {**asked, "version": version}, chosen, area, pixel_size, zoom, side)],
            warnings,
        )
        for endpoint in service.without(list(chosen)).endpoints(get)
        for version in _versions(service, root)
    ]


def _capabilities(service: Service) -> Element:
    """Return the capabilities. If the URL names its layers, a server may do without them."""
    is_optional = "layers" in service.asked and not service.is_document
    try:
        return service.capabilities("WMS", optional=is_optional)
    except BldgxError:
        if not is_optional:
            raise
        return Element("none")


def _versions(service: Service, root: Element) -> list[str]:
    if version := service.asked.get("version") or root.get("version"):
        return [version.strip()]
    return ["1.1.1", "1.3.0"] if "srs" in service.asked else ["1.3.0", "1.1.1"]


def _layers(root: Element) -> dict[str, _Layer]:
    found = {}
    waiting = deque((top, _Layer([], {}, True)) for top in root.findall("Capability/Layer"))
    while waiting:
        element, parent = waiting.popleft()
        systems = [
            crs for e in element if e.tag in ("CRS", "SRS") for crs in (e.text or "").split()
        ]
        children = element.findall("Layer")
        layer = _Layer(
            systems + parent.systems if systems else parent.systems,
            parent.dimensions | _dimensions(element),
            bool(children),
        )
        if name := element.findtext("Name"):
            found[name] = layer
        waiting.extendleft((child, layer) for child in reversed(children))
    return found


def _dimensions(layer: Element) -> dict[str, Dimension]:
    """Return a layer's own dimensions. Before WMS 1.3, their values are in an Extent."""
    found = {}
    for element in (*layer.findall("Dimension"), *layer.findall("Extent")):
        name = element.get("name", "").upper()
        if name and element.text:
            parameter = name if name in ("TIME", "ELEVATION") else f"DIM_{name}"
            values = [value.strip() for value in element.text.split(",")]
            found[name] = Dimension(parameter, element.get("default", ""), values)
    return found


def _best_crs(service: Service, layers: list[_Layer], area: Polygons) -> str:
    """Return the server's name for a CRS that all the layers have, and that suits the area."""
    lists = [layer.systems for layer in layers if layer.systems]
    if not lists:
        return _USUAL_CRS
    others = list(map(set, lists[1:]))
    shared = [name for name in lists[0] if all(name in other for other in others)] or lists[0]
    if _USUAL_CRS in shared:
        return _USUAL_CRS
    considered = [*shared[:_MOST_SYSTEMS], *(code for code in shared if code == crs_tools.WGS84)]
    codes = {name: code for name in considered if (code := crs_name(name))}
    if not codes:
        raise InputError(
            f"{service.name} offers that layer only in unknown CRSs ({listed(shared)}); "
            "if it takes another, name that in the address with CRS=."
        )
    longitude, latitude = centre_of(area, crs_tools.WGS84)

    def rank(name: str) -> tuple[bool, bool, bool]:
        system = crs_tools.parse(codes[name])
        west, south, east, north = (
            system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
        )
        is_inside = south <= latitude <= north and (longitude - west) % 360 <= (
            (east - west) % 360 or 360
        )
        return codes[name] != _USUAL_CRS, not is_inside, system.is_geographic

    return min(codes, key=rank)


def _level(
    service: Service,
    asked: dict[str, str],
    dimensions: dict[str, str],
    area: Polygons,
    pixel_size: float,
    zoom: int | None,
    side: int,
) -> Level:
    crs, is_old = crs_name(asked["crs"]), asked["version"] < "1.3"
    if crs is None:
        raise InputError(
            f"The address of {service.name} names the unknown CRS {asked['crs']}; "
            "give a code such as CRS=EPSG:3857, or leave it out."
        )
    x, y = centre_of(area, crs)
    with np.errstate(invalid="ignore"):
        steps = crs_tools.ground_steps(x + np.array([0, 1e-3, 0]), y + np.array([0, 0, 1e-3]), crs)
    metres = np.hypot(*steps).max() * 1e3
    if not 0 < metres < math.inf:
        raise InputError(f"{area.name} lies outside the web map's CRS; check its own CRS.")
    # Servers expect pixels that are square in the CRS's units, so both axes use the same step.
    step = float(f"{pixel_size / metres:.4g}")
    parameters = {
        "service": "WMS",
        "request": "GetMap",
        **{name: asked[name] for name in ("version", "layers", "styles", "format")},
        "srs" if is_old else "crs": asked["crs"],
        "transparent": asked.get(
            "transparent", "FALSE" if asked["format"] == "image/jpeg" else "TRUE"
        ),
        "width": side,
        "height": side,
        **dimensions,
    }
    address = partial(
        _address, service, parameters, step * side, not is_old and is_north_first(crs)
    )
    return Level(zoom, crs, Affine.scale(step, -step), (side, side), address)


def _address(
    service: Service,
    parameters: dict[str, Any],
    side: float,
    north_first: bool,
    row: int,
    column: int,
) -> str:
    corners = [(column * side, -(row + 1) * side), ((column + 1) * side, -row * side)]
    numbers = (number for corner in corners for number in corner[:: -1 if north_first else 1])
    return service.url(**parameters, bbox=",".join(f"{number:.15g}" for number in numbers))
