"""Reads marks: points, boxes and lines, each with an action."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location, shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Features, from_object
from bldgx.reading.vectors.files import from_location, layer_names
from bldgx.reading.vectors.polygons import usable_crs


class Marks(NamedTuple):
    """``layers`` holds the geometries of each layer, with its CRS."""

    actions: list[str]
    layers: list[tuple[Array, str | None]]
    warnings: list[str]

    def in_crs(self, crs: str | None, feedback: Feedback) -> Array:
        parts = [np.empty(0, object)]
        for geometries, marks_crs in self.layers:
            if marks_crs is None and len(points := shapely.get_coordinates(geometries)):
                in_degrees = crs_tools.is_on_earth(crs) and (np.abs(points) <= (180, 90)).all()
                marks_crs = crs_tools.WGS84 if in_degrees else crs
                feedback.warn(
                    "The marks name no CRS, and are taken to be in "
                    f"{crs_tools.describe(marks_crs) or 'that of the buildings'}."
                )
            parts.append(crs_tools.reproject(geometries, marks_crs, crs))
        return np.concatenate(parts)


def read_marks(source: VectorSource) -> Marks:
    """Read every layer that has a field ``action``, since a layer often holds one geometry type."""
    if is_location(source):
        name, path = shown(source), Path(source)
        layers = [
            from_location(source, Selection(layer or None), None)
            for layer in layer_names(path) or [""]
        ]
    else:
        name, layers = f"the {type(source).__name__}", [from_object(source)]
    marked = [(layer, field) for layer in layers if (field := _action_field(layer))]
    if not marked and any(len(layer.wkb) for layer in layers):
        raise InputError(
            f"{name} has no field action; add one that holds add, remove, split or merge."
        )
    marks = Marks([], [], [])
    for layer, field in marked:
        geometries = wkb_tools.parse(layer.wkb)
        marks.layers.append((geometries, usable_crs(shapely.bounds(geometries), layer.crs)))
        marks.actions.extend(
            str(action or "").strip().lower() for action in layer.attributes[field].to_pylist()
        )
    if not marks.actions:
        marks.warnings.append(f"{name} holds no mark, so nothing was corrected.")
    return marks


def _action_field(layer: Features) -> str | None:
    return next((name for name in layer.attributes.column_names if name.lower() == "action"), None)
