"""Presents a WMS, which can render any box at any size, as a single zoom level of map tiles."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from affine import Affine

from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.fetching import Refusal
from bldgx.reading.remote.levels import Level, centre_of, mercator_pixel
from bldgx.reading.remote.ogc import Service, crs_name, is_north_first
from bldgx.reading.vectors.polygons import Polygons

_TILE = 512
_USUAL_CRS = "EPSG:3857"
_DEGREES = ("EPSG:4326", "CRS:84")


def wms_level(service: Service, area: Polygons, pixel_size: float, zoom: int | None) -> Level:
    """Return a level whose pixels measure ``pixel_size`` metres at the centre of the area.

    If ``zoom`` is given, the pixel size of that Web Mercator zoom level is used instead.
    """
    asked = {
        "version": "1.3.0",
        "styles": "",
        "format": "image/png",
        **_offered(service),
        **service.asked,
    }
    named = asked.get("crs") or asked.get("srs") or _USUAL_CRS
    crs, is_old = crs_name(named), asked["version"] < "1.3"
    x, y = centre_of(area, crs)
    metres = (
        np.hypot(
            *crs_tools.ground_steps(x + np.array([0, 1e-3, 0]), y + np.array([0, 0, 1e-3]), crs)
        )
        * 1e3
    )
    if zoom is not None:
        pixel_size = mercator_pixel(zoom) * math.cos(
            math.radians(centre_of(area, crs_tools.WGS84)[1])
        )
    # Servers expect pixels that are square in the CRS's units, so both axes use the same step.
    step = float(f"{pixel_size / metres.max():.4g}")
    parameters = {
        "service": "WMS",
        "request": "GetMap",
        **{name: asked[name] for name in ("version", "layers", "styles", "format")},
        "srs" if is_old else "crs": named,
        "transparent": asked.get(
            "transparent", "FALSE" if asked["format"] == "image/jpeg" else "TRUE"
        ),
        "width": _TILE,
        "height": _TILE,
    }
    address = partial(
        _address, service, parameters, step * _TILE, not is_old and is_north_first(crs)
    )
    return Level(zoom, crs, Affine.scale(step, -step), (_TILE, _TILE), address)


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


def _offered(service: Service) -> dict[str, str]:
    """Choose, from the server's capabilities, the parameters that the URL does not specify."""
    has_layers, has_crs = "layers" in service.asked, bool({"crs", "srs"} & service.asked.keys())
    if has_layers and has_crs:
        return {}
    try:
        root = service.capabilities("WMS")
    except Refusal:
        if has_layers:
            return {}
        raise
    layers = dict(_layers(root.findall("Capability/Layer"), []))
    name = service.asked["layers"] if has_layers else service.only_layer(list(layers), "LAYERS")
    offered = {"layers": name, "version": root.get("version", "1.3.0")}
    systems = layers.get(name.split(",")[0], [])
    if systems and not has_crs:
        offered["crs"] = min(systems, key=lambda crs: (crs != _USUAL_CRS, crs in _DEGREES))
    formats = [element.text for element in root.findall("Capability/Request/GetMap/Format")]
    if "image/png" not in formats and "image/jpeg" in formats:
        offered["format"] = "image/jpeg"
    return offered


def _layers(elements: list[Element], inherited: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield the name of each layer that is not a group, with the CRSs that it is offered in."""
    for element in elements:
        own = [crs for e in element if e.tag in ("CRS", "SRS") for crs in (e.text or "").split()]
        children = element.findall("Layer")
        if (name := element.findtext("Name")) and not children:
            yield name, own + inherited
        yield from _layers(children, own + inherited)
