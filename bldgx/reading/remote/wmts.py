"""Reads the zoom levels of a WMTS layer from the server's capabilities."""

import re
from functools import partial
from urllib.parse import quote
from xml.etree.ElementTree import Element

from bldgx.errors import InputError
from bldgx.reading.remote.levels import Level, Offer
from bldgx.reading.remote.matrices import Malformed, MatrixSet, read_matrix_set
from bldgx.reading.remote.ogc import Dimension, Service, crs_name, dimension_warnings, listed

_BLANK = re.compile(r"\{([^{}]+)\}")
_OF_A_TILE = ("tilematrix", "tilerow", "tilecol")


def wmts_offers(service: Service) -> list[Offer]:
    """Return the levels of the layer's tile matrix set, for each address that may serve them."""
    root = service.capabilities("WMTS")
    layers = {_identifier(layer): layer for layer in root.findall("Contents/Layer")}
    layer = layers[service.only_layer(list(layers), "LAYER")]
    name, grid = _matrix_set(service, root, layer)
    styles = sorted(layer.findall("Style"), key=lambda style: style.get("isDefault") != "true")
    dimensions = [
        Dimension(
            _identifier(element),
            element.findtext("Default", ""),
            [value.text for value in element.findall("Value") if value.text],
        )
        for element in layer.findall("Dimension")
        if _identifier(element)
    ]
    values = {
        **{dimension.parameter.lower(): dimension.chosen(service) for dimension in dimensions},
        "layer": _identifier(layer),
        "style": service.asked.get("style") or (_identifier(styles[0]) if styles else "default"),
        "tilematrixset": name,
    }
    warnings = dimension_warnings(service, dimensions)
    if grid.is_rescaled:
        warnings.append(
            f"{service.name} gives scales that contradict the size of its tile matrices, so the "
            "matrices are taken to span the world exactly; check where the result lies, or name "
            "another set in the address with TILEMATRIXSET=."
        )
    plain = service.without([dimension.parameter for dimension in dimensions])
    return [
        Offer(_levels(grid, template, values), warnings)
        for template in _templates(plain, root, layer, values)
    ]


def _identifier(element: Element) -> str:
    return element.findtext("Identifier", "")


def _matrix_set(service: Service, root: Element, layer: Element) -> tuple[str, MatrixSet]:
    """Return the set that the URL names, or else a usable one, preferably in Web Mercator."""
    sets = {_identifier(element): element for element in root.findall("Contents/TileMatrixSet")}
    links = {
        link.findtext("TileMatrixSet", ""): link for link in layer.findall("TileMatrixSetLink")
    }
    offered = [name for name in links if name in sets]
    asked = service.asked.get("tilematrixset")
    if not offered and asked not in sets:
        raise InputError(
            f"{service.name} describes no tile matrix set for that layer; "
            "choose another layer, or ask the provider for an XYZ or WMS address."
        )
    if asked and asked not in sets:
        raise InputError(
            f"{service.name} has no tile matrix set {asked}; name one of {listed(offered)} in "
            "the address with TILEMATRIXSET=."
        )
    offered.sort(key=lambda name: crs_name(sets[name].findtext("SupportedCRS", "")) != "EPSG:3857")
    faults = []
    for name in [asked] if asked else offered:
        try:
            return name, read_matrix_set(sets[name], links.get(name))
        except Malformed as error:
            faults.append(f"The tile matrix set {name} of {service.name} {error}")
    others = [name for name in offered if asked and name != asked]
    raise InputError(
        f"{faults[0]}; name one of {listed(others)} in the address with TILEMATRIXSET=."
        if others
        else f"{faults[0]}; ask the provider for an XYZ or WMS address."
    )


def _templates(
    service: Service, root: Element, layer: Element, values: dict[str, str]
) -> list[str]:
    """Return the URL templates at which to try the map tiles."""
    formats = [element.text or "" for element in layer.findall("Format")]
    wanted = service.asked.get("format") or min(
        formats or ["image/png"], key=lambda f: not re.search("jp|png", f)
    )
    names = (*values, *_OF_A_TILE)
    resources = [
        resource
        for resource in layer.findall("ResourceURL")
        if resource.get("resourceType") == "tile" and resource.get("template")
    ]
    if resources:
        chosen = min(resources, key=lambda resource: resource.get("format") != wanted)
        template = service.link(chosen.attrib["template"])
        blanks = {name.lower(): name for name in _BLANK.findall(template)}
        # The user may fill in a blank that the capabilities do not explain, such as a key.
        for name in blanks.keys() - names:
            template = template.replace(f"{{{blanks[name]}}}", _filling(service, blanks[name]))
        # A dimension that the template has no blank for can only go in as a parameter.
        standard = ("layer", "style", "tilematrixset")
        for name in values:
            if name not in blanks and name not in standard:
                template += f"{'&' if '?' in template else '?'}{name.upper()}={{{name}}}"
        return [template]
    gets = root.findall("OperationsMetadata/Operation[@name='GetTile']/DCP/HTTP/Get")
    by_parameters = (
        get
        for get in gets
        if "KVP" in ([encoding.text for encoding in get.iter("Value")] or ["KVP"])
    )
    query = "".join(f"&{name.upper()}={{{name}}}" for name in names)
    return [
        endpoint.url(service="WMTS", request="GetTile", version="1.0.0", format=wanted) + query
        for endpoint in service.endpoints(next(by_parameters, None))
    ]


def _filling(service: Service, name: str) -> str:
    """Return the user's value for a blank, or nothing, which many servers take as the default."""
    return quote(service.own_parameter(name) or "", safe=":")


def _levels(grid: MatrixSet, template: str, values: dict[str, str]) -> list[Level]:
    return [
        Level(
            matrix.zoom,
            grid.crs,
            matrix.transform,
            matrix.tile,
            partial(_address, template, {**values, "tilematrix": matrix.name}),
            matrix.limits,
        )
        for matrix in grid.matrices
    ]


def _address(template: str, values: dict[str, str], row: int, column: int) -> str:
    values = {**values, "tilerow": str(row), "tilecol": str(column)}
    return _BLANK.sub(lambda blank: quote(values.get(blank[1].lower(), ""), safe=":"), template)
