"""The footprints of the buildings in a CityJSON file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import table_of_rows
from bldgx.reading.vectors.features import Features

_BUILDINGS = ("Building", "BuildingPart")


def read_cityjson(path: Path, name: str) -> Features:
    """Each building and its parts, seen from above, with its attributes and its id."""
    try:
        city = json.loads(read_text(path))
        transform = city.get("transform", {"scale": 1, "translate": 0})
        vertices = np.array(city["vertices"], float).reshape(-1, 3)
        vertices = (vertices * transform["scale"] + transform["translate"])[:, :2]
        objects = city["CityObjects"]
        buildings = {key: entry for key, entry in objects.items() if entry["type"] == "Building"}
        shapes = [_footprint(building, objects, vertices) for building in buildings.values()]
        rows = [{**buildings[key].get("attributes", {}), "id": key} for key in buildings]
        system = city.get("metadata", {}).get("referenceSystem")
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{name} is not one whole CityJSON document ({error}); get it again, or join a "
            "sequence of features into one file."
        ) from error
    crs = system and crs_tools.parse(system.replace("https:", "http:")).to_2d().to_wkt()
    others = sum(city_object["type"] not in _BUILDINGS for city_object in objects.values())
    skipped = {"other city objects": others} if others else {}
    return Features(
        wkb_tools.dump(np.array(shapes, object)), crs, table_of_rows(rows), skipped=skipped
    )


def _footprint(building: dict[str, Any], objects: dict[str, Any], vertices: Array) -> Any:
    parts = [building]
    for part in parts:
        children = (objects[key] for key in part.get("children", ()) if key in objects)
        parts += [
            child for child in children if child["type"] == "BuildingPart" and child not in parts
        ]
    faces = [
        shapely.Polygon(vertices[shell], [vertices[hole] for hole in holes if len(hole) > 2])
        for part in parts
        for geometry in part.get("geometry", ())
        if geometry["type"].endswith(("Surface", "Solid"))
        for shell, *holes in _faces(geometry["boundaries"])
        # Exporters leave rings that have collapsed to a line or a point, and enclose nothing.
        if len(shell) > 2
    ]
    flat = shapely.make_valid(faces, method="structure", keep_collapsed=False)
    return shapely.union_all(flat)


def _faces(boundaries: list[Any]) -> Iterator[list[list[int]]]:
    """Each face, as rings of vertex numbers, however deeply shells and solids nest it."""
    for member in boundaries:
        is_face = any(ring and isinstance(ring[0], int) for ring in member)
        yield from [member] if is_face else _faces(member)
