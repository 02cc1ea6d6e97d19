"""A layer exactly as it is stored, for commands that change a few features and keep the rest.

Geometries stay WKB and are parsed only when needed, so a million features take little memory.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location, suffix
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Bounds, Features, from_object, rows_where
from bldgx.reading.vectors.files import from_file, is_folder_of_files
from bldgx.reading.vectors.polygons import (
    Polygons,
    fill_closed_lines,
    read_polygons,
    repair,
    usable_crs,
)

CHUNK = 20_000
_SAMPLE = 2000
_SMALLEST_IN_METRES = 1e-3


@dataclass(frozen=True)
class StoredLayer:
    """Every feature of a layer, in the file's order.

    ``straight`` is ``wkb`` with any arcs replaced by straight segments. ``key`` names the field
    that is the file's primary key. ``chosen`` marks the features that ``--where`` selects.
    ``metadata`` holds what bldgx once recorded in the layer.
    """

    name: str
    layer: str | None
    crs: str | None
    wkb: Array
    straight: Array
    attributes: pyarrow.Table
    key: str | None
    chosen: Array
    warnings: tuple[str, ...]
    metadata: Mapping[str, str]

    def __len__(self) -> int:
        return len(self.wkb)

    def shapes(self, rows: Array | slice) -> Array:
        """Return the rows as valid 2-D polygons, with None for a feature that has no area."""
        shapes = repair(fill_closed_lines(wkb_tools.parse(self.straight[rows]))[0])
        shapes[shapely.is_empty(shapes)] = None
        return shapes

    def take(self, kept: Array) -> "StoredLayer":
        """Return the features that a boolean mask picks."""
        if kept.all():
            return self
        table = self.attributes.filter(kept) if self.attributes.num_columns else self.attributes
        return replace(
            self,
            wkb=self.wkb[kept],
            straight=self.straight[kept],
            attributes=table,
            chosen=self.chosen[kept],
        )

    def chunks(self) -> Iterator[slice]:
        return (slice(start, min(start + CHUNK, len(self))) for start in range(0, len(self), CHUNK))

    @cached_property
    def bounds(self) -> Array:
        """West, south, east and north of each building, or NaN where a feature is none."""
        parts = [np.empty((0, 4))]
        for rows in self.chunks():
            shapes = fill_closed_lines(wkb_tools.parse(self.straight[rows]))[0]
            shapes[shapely.get_dimensions(shapes) != 2] = None
            parts.append(shapely.bounds(shapes))
        return np.asfortranarray(np.where(self.chosen[:, None], np.concatenate(parts), np.nan))

    @property
    def is_building(self) -> Array:
        return np.asarray(np.isfinite(self.bounds).all(axis=1))

    def meeting(self, bounds: Bounds) -> Array:
        """Return the rows of the buildings whose bounds meet these."""
        west, south, east, north = self.bounds.T
        return np.flatnonzero(
            (west <= bounds[2]) & (east >= bounds[0]) & (south <= bounds[3]) & (north >= bounds[1])
        )

    def sample(self) -> Polygons:
        """Return some of the buildings, spread over the layer, for checks of its place."""
        rows = np.flatnonzero(self.is_building)
        shapes = self.shapes(rows[:: len(rows) // _SAMPLE + 1])
        return Polygons(self.name, shapes[~shapely.is_missing(shapes)], self.crs)

    def account(self, role: str) -> InputAccount:
        counts = {
            "by the filter": int((~self.chosen).sum()),
            "that are not polygons": int((self.chosen & ~self.is_building).sum()),
        }
        return InputAccount(
            role=role, name=self.name, kind="polygons", layer=self.layer,
            features=int(self.is_building.sum()), skipped={k: v for k, v in counts.items() if v},
        )  # fmt: skip


def read_stored(source: VectorSource, selection: Selection) -> StoredLayer:
    """Read one layer whole. The files of a folder are joined, and their polygons repaired."""
    name = str(source) if is_location(source) else f"the {type(source).__name__}"
    if not is_location(source):
        features = from_object(source)
    elif is_folder_of_files(Path(source)):
        joined = read_polygons(source, selection.unfiltered)
        features = Features(joined.geometries, joined.crs, joined.attributes)
    else:
        features = from_file(Path(source), selection, None, as_wkb=True)
    wkb = features.geometries
    if len(wkb) and not any(isinstance(own, bytes) for own in wkb):
        wkb = shapely.to_wkb(wkb)
    straight = wkb if features.straight is None else features.straight
    chosen = np.ones(len(wkb), bool)
    if selection.where is not None:
        selection.applied.add("where")
        by_shape = "ogr_geom" in selection.where.lower()
        shapes = wkb_tools.parse(straight) if by_shape else np.full(len(wkb), None)
        chosen = rows_where(name, shapes, features.attributes, selection.where)
    is_named = is_location(source) and suffix(source) == ".gpkg"
    layer = StoredLayer(
        name, features.layer if is_named else None, features.crs, wkb, straight,
        features.attributes, features.key, chosen,
        tuple(f"{name}: {warning}" for warning in features.warnings),
        features.metadata,
    )  # fmt: skip
    if chosen.any() and not layer.is_building.any():
        raise InputError(f"{name} holds no polygon; give the outlines of buildings.")
    if (crs := usable_crs(layer.sample().geometries, layer.crs)) != layer.crs:
        return replace(layer, crs=crs)
    return layer


def with_crs(
    layer: StoredLayer, crs: str | None, feedback: Feedback, *, is_guess: bool = False
) -> StoredLayer:
    """Return the layer in the CRS that is named for it, if any, and pass on its warnings.

    A layer that is left without a CRS is taken to be in metres, or in degrees if it must be.
    """
    feedback.warn(*layer.warnings)
    if crs is None and layer.crs is not None:
        return layer
    with suppress(KeyError, ValueError, TypeError):
        # Buildings from an image without a georeference are in its pixels, whose size was recorded.
        if (
            crs is None
            and (unit := float(json.loads(layer.metadata["bldgx_settings"])["ground_scale"])) != 1
        ):
            return replace(layer, crs=crs_tools.placeholder(unit))
    areas = shapely.area(layer.sample().geometries)
    if (crs is None or is_guess) and len(areas) and np.median(areas) < _SMALLEST_IN_METRES:
        crs, is_guess = crs_tools.WGS84, True
    if crs is None or (is_guess and not crs_tools.is_placeholder(crs)):
        feedback.warn(
            f"{layer.name} names no CRS, so it is taken to be in "
            f"{crs_tools.describe(crs) or 'metres'}."
        )
    return replace(layer, crs=crs and crs_tools.parse(crs).to_wkt())
