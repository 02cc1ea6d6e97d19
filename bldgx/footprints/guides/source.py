"""Reads the features of a guide that lie on a scene."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np
import pyarrow
import shapely
from pyarrow import compute

from bldgx.core.account import GuideKind, InputAccount
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location, suffix
from bldgx.errors import InputError
from bldgx.footprints.guides.guide import POINT_KINDS, Guide
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.grid import Grid
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.columns import text_column
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.fields import choose_id_field, id_text, is_address_field
from bldgx.reading.vectors.polygons import Polygons, place_near
from bldgx.reading.vectors.reader import Wanted, read_found
from bldgx.reading.vectors.shapes import extent_of
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.settings import check_choice

# These formats can give a part of their features. A large one is read in strips of about this many
# bytes, but in no more strips than the scene has of so many pixels.
_INDEXED = (".gpkg", ".fgb", ".shp", ".parquet", ".geoparquet")
_STRIP_BYTES, _STRIP_PIXELS = 24e6, 25e6
# A feature this many metres outside the scene may still be moved onto it.
_MARGIN = 30


class ReadGuide(NamedTuple):
    """A guide before the imagery has been seen. Its kind is a guess, unless it ``is_known``."""

    guide: Guide
    is_known: bool
    account: InputAccount
    may_move: bool = True


@dataclass(frozen=True)
class GuideSource:
    """A guide as the user gave it."""

    source: VectorSource
    told: GuideKind | None
    selection: Selection
    id_field: str | None

    @classmethod
    def of(
        cls,
        source: VectorSource | None,
        told: GuideKind | None,
        layer: str | None,
        where: str | None,
        encoding: str | None,
        id_field: str | None,
    ) -> "GuideSource | None":
        """Return None without a guide, and then refuse the options that go with one."""
        check_choice("--guide-is", told, get_args(GuideKind))
        if source is not None:
            usual = LAYER if told is None or told == "footprints" else told
            return cls(source, told, Selection(layer, where, None, encoding, usual), id_field)
        options = {"--guide-is": told, "--layer": layer, "--where": where}
        options |= {"--encoding": encoding, "--id-field": id_field}
        for option, value in options.items():
            if value is not None:
                raise InputError(f"{option} is about a guide; give --guide too, or leave it out.")
        return None

    def extent(self) -> Polygons:
        return read_found(self.source, self.selection, None, "either").extent()

    def read(self, grid: Grid, extent: Box, feedback: Feedback) -> ReadGuide:
        """Read the features near ``extent``, in the pixels of the grid."""
        wanted: Wanted = "points" if self.told in POINT_KINDS else "polygons"
        wanted, id_field, kind = wanted if self.told else "either", self.id_field, self.told
        parts: list[tuple[Array, pyarrow.Array, pyarrow.Array, Array]] = []
        skipped, total = Counter[str](), 0
        reach = extent.grown(math.ceil(_MARGIN / grid.mean_pixel_size))
        strips = self._strips(reach)
        for strip in strips or [reach]:
            window = partial(_window, grid, strip) if strips else None
            layer = read_found(self.source, self.selection, window, wanted)
            feedback.warn(*layer.warnings)
            skipped, total = skipped + Counter(layer.account("").skipped), total + len(layer)
            if layer.is_building.any():
                wanted = "points" if layer.holds_points else "polygons"
                id_field = id_field or choose_id_field(layer.attributes, layer.name, None)
                is_addressed = any(map(is_address_field, layer.attributes.column_names))
                kind = kind or ("addresses" if layer.holds_points and is_addressed else None)
                placed = _Placed(layer, grid, reach, feedback, is_whole=not strips)
                parts += placed.features(strip, _ids(layer, id_field))
        self.selection.refuse_unused()
        if not parts:
            if total and layer.crs is None and grid.crs is not None:
                raise InputError(
                    f"{layer.name} has no usable CRS, and misses the scene in the CRS of that; "
                    "save it with its CRS (for a Shapefile or a CSV, a .prj file), or in degrees."
                )
            parts = [(np.empty((0, 4)), pyarrow.array([], "binary"), text_column([]), np.empty(0))]
        bounds, wkb, ids, owners = zip(*parts, strict=True)
        guide = Guide(
            kind or ("dots" if wanted == "points" else "footprints"),
            round(grid.cut(extent).mean_pixel_size, 4),
            np.concatenate(bounds),
            None if wanted == "points" else pyarrow.concat_arrays(wkb),
            pyarrow.concat_arrays(ids),
        )
        features = sum(len(np.unique(rows)) for rows in owners)
        account = replace(
            layer.account("guide"), features=features, skipped=dict(skipped), id_field=id_field
        )
        return ReadGuide(guide, kind is not None, account)

    def _strips(self, reach: Box) -> list[Box]:
        """Return the strips in which to read the guide, or none if it is to be read whole."""
        if not is_location(self.source) or not os.path.isfile(self.source):
            return []
        parts = {Path(self.source), Path(self.source).with_suffix(".dbf")}
        size = sum(part.stat().st_size for part in parts if part.exists())
        if suffix(self.source) not in _INDEXED or size < _STRIP_BYTES:
            return []
        count = math.ceil(min(size / _STRIP_BYTES, reach.area / _STRIP_PIXELS))
        rows = np.linspace(reach.top, reach.bottom, count + 1).astype(int).tolist()
        return [reach._replace(top=rows[n], bottom=rows[n + 1]) for n in range(count)]


class _Placed:
    """A layer, and the repair that common mistakes in its CRS need."""

    def __init__(
        self, layer: StoredLayer, grid: Grid, reach: Box, feedback: Feedback, *, is_whole: bool
    ) -> None:
        self._layer, self._grid, self._reach = layer, grid, reach
        rows = np.flatnonzero(layer.is_building)
        corners = layer.bounds[rows[:: len(rows) // 2000 + 1], :2]
        corners = np.vstack([corners, layer.bounds[rows, :2].min(0), layer.bounds[rows, 2:].max(0)])
        stored = Polygons(layer.name, shapely.points(corners), layer.crs)
        placed = place_near(stored, extent_of(grid.cut(reach))) if is_whole else stored
        feedback.warn(*placed.warnings)
        if placed.crs is None and grid.crs is not None:
            feedback.warn(f"{layer.name} names no CRS, so that of the scene is used.")
        self._crs, self._is_swapped = placed.crs, placed.geometries is not stored.geometries

    def features(
        self, strip: Box, ids: pyarrow.Array
    ) -> Iterator[tuple[Array, pyarrow.Array, pyarrow.Array, Array]]:
        """Yield the bounds, WKB, ids and rows of the parts whose top is in the strip, in chunks."""
        layer, reach = self._layer, self._reach
        for chunk in layer.chunks():
            rows = chunk.start + np.flatnonzero(layer.is_building[chunk])
            stored = layer.features.wkb if layer.holds_points else layer.outlines
            shapes, owners = shapely.get_parts(wkb_tools.parse(stored[rows]), return_index=True)
            if self._is_swapped:
                shapes = shapely.transform(shapes, np.fliplr)
            with np.errstate(invalid="ignore"):
                shapes = self._grid.to_pixels(shapes, self._crs)
                left, top, right, bottom = (bounds := shapely.bounds(shapes)).T
                is_near = (left < reach.right) & (right >= reach.left) & (bottom >= reach.top)
                first_row = top.clip(reach.top)
                is_near &= (first_row >= strip.top) & (first_row < strip.bottom)
            if is_near.any():
                wkb = [] if layer.holds_points else shapely.to_wkb(shapes[is_near])
                rows = rows[owners[is_near]]
                yield bounds[is_near], pyarrow.array(wkb, "binary"), ids.take(rows), rows


def _window(grid: Grid, strip: Box, crs: str | None) -> Bounds | None:
    if not (crs_tools.is_on_earth(crs) and crs_tools.is_on_earth(grid.crs)):
        return None
    outline = crs_tools.reproject(extent_of(grid.cut(strip.grown(8))).geometries, grid.crs, crs)
    return tuple(bounds) if np.isfinite(bounds := shapely.total_bounds(outline)).all() else None


def _ids(layer: StoredLayer, field: str | None) -> pyarrow.Array:
    """Return each feature's id as text. Without a field for it, that is the feature's number."""
    if field is None:
        numbers = layer.features.numbers
        return pyarrow.array(np.arange(len(layer)) if numbers is None else numbers).cast("string")
    column = layer.attributes[choose_id_field(layer.attributes, layer.name, field)]
    ids = text_column(id_text(value) or None for value in column.to_pylist())
    if not compute.all(compute.string_is_ascii(ids), min_count=0).as_py():
        layer.check_text()
    return ids
