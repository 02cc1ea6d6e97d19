"""Reads the zoom levels of a WMTS layer from the server's capabilities."""

import re
from functools import partial
from urllib.parse import quote, urljoin, urlsplit
from xml.etree.ElementTree import Element

from affine import Affine

from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.levels import Level
from bldgx.reading.remote.ogc import Service, crs_name, is_north_first

# The WMTS standard defines its scale denominators for a screen pixel of this many metres.
_SCREEN_PIXEL = 0.00028
_METRES_PER_DEGREE = 111319.49079327358


def wmts_levels(service: Service) -> list[Level]:
    """Return the levels of the layer's tile matrix set.

    Unless the URL names a set, one in Web Mercator is preferred.
    """
    root = service.capabilities("WMTS")
    layers = {_identifier(layer): layer for layer in root.findall("Contents/Layer")}
    layer = layers[service.only_layer(list(layers), "LAYER")]
    sets = {_identifier(own): own for own in root.findall("Contents/TileMatrixSet")}
    linked = [own.text or "" for own in layer.findall("TileMatrixSetLink/TileMatrixSet")]
    try:
        name = service.asked.get("tilematrixset") or min(
            linked,
            key=lambda name: crs_name(sets[name].findtext("SupportedCRS", "")) != "EPSG:3857",
        )
        styles = sorted(layer.findall("Style"), key=lambda style: style.get("isDefault") != "true")
        values = {
            **{
                _identifier(d).lower(): d.findtext("Default", "")
                for d in layer.findall("Dimension")
            },
            "layer": _identifier(layer),
            "style": service.asked.get("style")
            or (_identifier(styles[0]) if styles else "default"),
            "tilematrixset": name,
        }
        template, crs = (
            _template(service, layer, values),
            crs_name(sets[name].findtext("SupportedCRS", "")),
        )
        matrices = sets[name].findall("TileMatrix")
        return [_level(index, own, crs, template, values) for index, own in enumerate(matrices)]
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{service.name} does not describe that layer's tiles; name one of "
            f"{', '.join(linked)} in the address with TILEMATRIXSET=."
        ) from error


def _identifier(element: Element) -> str:
    return element.findtext("Identifier", "").strip()


def _template(service: Service, layer: Element, values: dict[str, str]) -> str:
    formats = [own.text or "" for own in layer.findall("Format")]
    wanted = service.asked.get("format") or min(
        formats or ["image/png"], key=lambda f: not re.search("jp|png", f)
    )
    resources = [own for own in layer.findall("ResourceURL") if own.get("resourceType") == "tile"]
    if not resources:
        blanks = "".join(
            f"&{name.upper()}={{{name}}}" for name in (*values, "tilematrix", "tilerow", "tilecol")
        )
        return (
            service.url(service="WMTS", request="GetTile", version="1.0.0", format=wanted) + blanks
        )
    template = urljoin(
        service.base,
        min(resources, key=lambda own: own.get("format") != wanted).get("template", ""),
    )
    ours, theirs = urlsplit(service.base), urlsplit(template)
    if theirs.netloc != ours.netloc.rpartition("@")[2] or theirs.scheme != ours.scheme:
        return template
    # The template points to the server that the user named, so it is safe to add the user's login
    # and key. No other server receives them.
    query = "&".join(dict.fromkeys(filter(None, f"{theirs.query}&{ours.query}".split("&"))))
    return theirs._replace(netloc=ours.netloc, query=query).geturl()


def _level(index: int, matrix: Element, crs: str, template: str, values: dict[str, str]) -> Level:
    system, name = crs_tools.parse(crs), _identifier(matrix)
    unit = (
        _METRES_PER_DEGREE if system.is_geographic else system.axis_info[0].unit_conversion_factor
    )
    step = float(matrix.findtext("ScaleDenominator", "")) * _SCREEN_PIXEL / unit
    corner = [float(number) for number in matrix.findtext("TopLeftCorner", "").split()]
    left, top = corner[:: -1 if is_north_first(crs) else 1]
    if system.is_geographic and abs(top) > 90:
        left, top = top, left
    number = re.search(r"\d+$", name)
    return Level(
        int(number[0]) if number else index,
        crs,
        Affine(step, 0, left, 0, -step, top),
        (int(matrix.findtext("TileHeight", "256")), int(matrix.findtext("TileWidth", "256"))),
        partial(_address, template, {**values, "tilematrix": name}),
    )


def _address(template: str, values: dict[str, str], row: int, column: int) -> str:
    values = {**values, "tilerow": str(row), "tilecol": str(column)}
    return re.sub(
        r"\{(\w+)\}", lambda blank: quote(values.get(blank[1].lower(), ""), safe=":"), template
    )
