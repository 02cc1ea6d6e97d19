"""The two sides of a comparison, read onto one plane."""

import os
import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from bldgx.changes.alignment import Shift
from bldgx.changes.building_set import BuildingSet
from bldgx.changes.evidence import Coverage, Evidence, Probabilities
from bldgx.changes.plane import Plane
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.vectors.features import Bounds, Window
from bldgx.reading.vectors.placing import meets, place_near, place_together
from bldgx.reading.vectors.polygons import Polygons, read_polygons, repair
from bldgx.reading.vectors.shapes import extent_of

# Metres around a scene within which the other side's buildings are read.
_MARGIN = 500
# Polygons do not say where their maker looked: up to this many metres beyond their bounds.
_LOOKED_BEYOND = 100
_MOST_BYTES_READ_WHOLE = 200e6
_ID_NAMES = (
    r"@?id|full_id|osm_id",
    r"(building|bldg|register|object|global)_?id|uuid|guid|ref",
    r"(?!fid$).*(_id|ident.*)|id_.*",
    r"(?!fid$).*(id|ref|key|code|number|nr|no)",
    r"fid",
)


@dataclass(frozen=True)
class Source:
    """Polygons, with the grid and the probabilities that they were drawn from, if any."""

    polygons: VectorSource | Polygons
    name: str
    layer: str | None = None
    grid: Grid | None = None
    mask: Mask | None = None


@dataclass(frozen=True)
class Side:
    """``is_cut`` marks the buildings that the edge of the side's own imagery cuts."""

    buildings: BuildingSet
    crs: str | None
    confidence: Array
    is_cut: Array
    ids: Array
    evidence: Evidence

    def moved(self, shift: Shift) -> "Side":
        evidence = self.evidence
        if isinstance(evidence, Probabilities):
            to_map = evidence.to_map
            evidence = replace(evidence, to_map=lambda shapes: to_map(shift.undo(shapes)))
        return replace(self, buildings=self.buildings.moved(shift.apply), evidence=evidence)


class SideReader:
    """Reads one side at a time, so that only one is ever held as shapely geometries."""

    def __init__(self, id_field: str | None, feedback: Feedback) -> None:
        self._id_field, self._feedback = id_field, feedback

    def read(self, now: Source, before: Source, area: Polygons | None) -> tuple[Side, Side, Plane]:
        """The side with imagery, or else ``now``, decides where the other is read."""
        lead, other = (before, now) if before.grid and not now.grid else (now, before)
        leading, following = self._polygons(lead), None
        grid = lead.grid
        if grid is None and (leading.crs is None or not len(leading.geometries)):
            leading, following = _placed(leading, self._polygons(other))
        extent = extent_of(grid) if grid else _extent(leading, following)
        extent = replace(extent, name=lead.name)
        plane = Plane.around(extent, grid)
        looked = plane.to_metres(extent.geometries, extent.crs)[0].buffer(0)
        if area is not None:
            area = place_near(area, extent)
            within = shapely.union_all(repair(plane.to_metres(area.geometries, area.crs)))
            if not within.intersects(looked.buffer(_MARGIN)):
                raise InputError(f"{area.name} misses {lead.name}; check both CRSs.")
            looked = within
        elif grid is None:
            looked = looked.buffer(_LOOKED_BEYOND, join_style="mitre")
        kept = looked if area else looked.buffer(_MARGIN)
        first = self._side(lead, leading, plane, kept, looked, has_ids=lead is before)
        del leading
        following = self._beside(other, following, extent, plane, looked.buffer(_MARGIN))
        second = self._side(other, following, plane, kept, None, has_ids=other is before)
        return (first, second, plane) if lead is now else (second, first, plane)

    def _polygons(self, source: Source, window: Window | None = None) -> Polygons:
        polygons = replace(read_polygons(source.polygons, source.layer, window), name=source.name)
        return replace(polygons, crs=source.grid.crs) if source.grid else polygons

    def _beside(
        self, source: Source, polygons: Polygons | None, extent: Polygons, plane: Plane, near: Any
    ) -> Polygons:
        """The polygons that go with ``extent``. Refuses those that lie elsewhere."""

        def window(crs: str | None) -> Bounds | None:
            if not (crs_tools.is_on_earth(crs) and crs_tools.is_on_earth(plane.crs)):
                return None
            bounds = shapely.bounds(plane.from_metres(near.segmentize(near.length / 64), crs))
            return tuple(bounds) if np.isfinite(bounds).all() else None

        if source.grid:
            polygons = self._polygons(source)
            covered = replace(extent_of(source.grid), name=source.name)
        else:
            polygons = polygons or self._polygons(source, window)
            if not len(polygons.geometries) and is_location(source.polygons):
                # Only the whole file tells an unmapped place from another place.
                if os.path.getsize(source.polygons) > _MOST_BYTES_READ_WHOLE:
                    raise _apart(extent, source)
                polygons = self._polygons(source)
            covered = polygons = place_together(extent, polygons)[1]
        if not len(covered.geometries):
            return polygons.warn("there is no building in it.")
        if not meets(covered, extent) and (source.grid or not _is_near(covered, extent, plane)):
            raise _apart(extent, source)
        if polygons.crs is None and extent.crs is not None:
            return replace(polygons, crs=extent.crs).warn(
                f"no CRS is named, so that of {extent.name} is used."
            )
        return polygons

    def _side(
        self,
        source: Source,
        polygons: Polygons,
        plane: Plane,
        kept: shapely.Geometry,
        looked: shapely.Geometry | None,
        *,
        has_ids: bool,
    ) -> Side:
        self._feedback.warn(*polygons.warnings)
        shapely.prepare(kept)
        is_kept = [np.empty(0, bool)]

        def convert(part: Array) -> Array:
            if not crs_tools.same(polygons.crs, plane.crs) or plane.scale != (1, 1):
                with np.errstate(invalid="ignore"):
                    part = repair(plane.to_metres(part, polygons.crs))
            is_kept.append(shapely.intersects(kept, part))
            return part[is_kept[-1]]

        buildings = BuildingSet.pack(polygons.geometries, convert)
        fields = polygons.take(np.concatenate(is_kept)).fields
        # Another maker's column of that name may mean anything.
        is_ours = {"confidence", "truncated"} <= fields.keys() and fields[
            "truncated"
        ].dtype.kind in "biu"
        evidence: Evidence = Coverage(looked)
        if source.mask:
            evidence = Probabilities(source.mask, partial(plane.from_metres, crs=polygons.crs))
        return Side(
            buildings,
            polygons.crs,
            np.nan_to_num(fields["confidence"].astype(float), nan=1)
            if is_ours
            else np.ones(len(buildings)),
            fields["truncated"].astype(bool) if is_ours else np.zeros(len(buildings), bool),
            self._ids(fields, source.name) if has_ids and not source.grid else np.empty(0),
            evidence,
        )

    def _ids(self, fields: dict[str, Array], name: str) -> Array:
        if self._id_field is not None and fields:
            if self._id_field not in fields:
                raise InputError(
                    f"{name} has no field {self._id_field}; "
                    f"give --id-field one of {', '.join(fields)}."
                )
            return fields[self._id_field]
        for rank, pattern in enumerate(_ID_NAMES):
            for field, values in fields.items():
                if re.fullmatch(pattern, field, re.IGNORECASE):
                    sample = list(filter(None, map(id_text, values[:1000])))
                    if sample and (rank < 2 or len(set(sample)) > 0.9 * len(values[:1000])):
                        return values
        return np.empty(0)


def id_text(value: Any) -> str:
    """A column of whole numbers with a gap in it is read as floats."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else str(value)
    return "" if value is None else str(value)


def _placed(first: Polygons, second: Polygons) -> tuple[Polygons, Polygons]:
    """A side without a CRS takes the other's. Buildings of almost no area are in degrees."""
    first, second = place_together(first, second)
    crs, warning = second.crs, f"no CRS is named, so that of {second.name} is used."
    if crs is None and len(first.geometries) and np.median(shapely.area(first.geometries)) < 1e-4:
        crs, warning = crs_tools.WGS84, "no CRS is named, so its numbers are taken as degrees."
    elif crs is None:
        warning = "no CRS is named, so its numbers are taken as metres."
    return (first if first.crs else replace(first, crs=crs).warn(warning)), second


def _extent(polygons: Polygons, fallback: Polygons | None) -> Polygons:
    if not len(polygons.geometries):
        if fallback is None or not len(fallback.geometries):
            raise InputError(f"Neither {polygons.name} nor the other side holds a building.")
        polygons = fallback
    box = shapely.box(*shapely.total_bounds(polygons.geometries))
    return Polygons(polygons.name, np.array([box.segmentize(box.length / 64)]), polygons.crs)


def _is_near(polygons: Polygons, extent: Polygons, plane: Plane) -> bool:
    """A few buildings beside a few others are one place, though their bounds do not meet."""
    around = shapely.buffer(plane.to_metres(extent.geometries, extent.crs), _LOOKED_BEYOND)
    return meets(polygons, replace(extent, geometries=plane.from_metres(around, extent.crs)))


def _apart(extent: Polygons, source: Source) -> InputError:
    return InputError(
        f"{extent.name} and {source.name} do not overlap; check that they show the same place, "
        "and their CRSs."
    )
