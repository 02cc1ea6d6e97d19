"""The two sides of a comparison, read onto one plane."""

import json
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.changes.alignment import Shift
from bldgx.changes.building_set import BuildingSet
from bldgx.changes.evidence import Coverage, Evidence, Probabilities
from bldgx.changes.plane import Plane
from bldgx.changes.sources import PolygonSource, Source
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import is_location
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.fields import choose_id_field, id_text, our_fields
from bldgx.reading.vectors.fingerprints import KEY_FIELD, STATE_PREFIX
from bldgx.reading.vectors.polygons import (
    Polygons,
    hull_of,
    meets,
    place_near,
    place_together,
    repair,
)
from bldgx.reading.vectors.shapes import extent_of

# Metres around a scene within which the other side's buildings are read.
_MARGIN = 500
# Polygons do not say where their maker looked: up to this many metres beyond their bounds.
_LOOKED_BEYOND = 100
# If the imagery's edge cuts some of them, it ends where they do, so they get only these metres.
_LOOKED_BEYOND_FOUND = 2
_MOST_BYTES_READ_WHOLE = 200e6


@dataclass(frozen=True)
class Side:
    """``is_cut`` marks the buildings that the edge of the side's own imagery cuts.

    A register also has ``attributes``, and a ``state`` by which ``update`` knows it again.
    """

    buildings: BuildingSet
    crs: str | None
    confidence: Array
    quality: Array
    is_cut: Array
    ids: pyarrow.ChunkedArray | None
    evidence: Evidence
    attributes: pyarrow.Table
    state: str | None

    def moved(self, shift: Shift) -> "Side":
        evidence = self.evidence
        if isinstance(evidence, Probabilities):
            to_map = evidence.to_map
            evidence = replace(evidence, to_map=lambda shapes: to_map(shift.undo(shapes)))
        return replace(self, buildings=self.buildings.moved(shift.apply), evidence=evidence)


class SideReader:
    """Reads one side at a time, so that only one is ever held as shapely geometries."""

    def __init__(self, id_field: str | None, selection: Selection, feedback: Feedback) -> None:
        self._id_field, self._selection, self._feedback = id_field, selection, feedback

    def read(self, now: Source, before: Source, area: Polygons | None) -> tuple[Side, Side, Plane]:
        """Reads both sides. Whatever can be refused is refused before any imagery is predicted.

        The side that is a raster, or else ``now``, decides where the other is read.
        """
        is_before_alone_a_raster = isinstance(now, PolygonSource) > isinstance(
            before, PolygonSource
        )
        lead, other = (before, now) if is_before_alone_a_raster else (now, before)
        leading = following = grid = None
        if isinstance(lead, PolygonSource):
            leading = lead.read()
            if leading.crs is None or not len(leading.geometries):
                leading, following = _placed(leading, other.read())
            extent = _extent(leading, following)
        else:
            grid, extent = lead.grid, extent_of(lead.grid)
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

        def side(source: Source, polygons: Polygons | None) -> Side:
            if not isinstance(source, PolygonSource):
                self._selection.refuse_unused()
                polygons = _with_crs_of(extent, source.read())
            assert polygons is not None
            complete_in = looked if source is lead else None
            is_open_ended = source is now and isinstance(now, PolygonSource) and area is None
            if is_open_ended and len(polygons.geometries):
                complete_in = _covered_by(polygons, plane)
            role = "now" if source is now else "before"
            return self._side(source, polygons, plane, kept, complete_in, role)

        first = side(lead, leading) if leading else None
        del leading
        if isinstance(other, PolygonSource):
            following = self._beside(other, following, extent, plane, looked.buffer(_MARGIN))
        elif not meets(replace(extent_of(other.grid), name=other.name), extent):
            raise _apart(extent, other)
        second = side(other, following)
        del following
        first = first or side(lead, None)
        self._selection.refuse_unused()
        return (first, second, plane) if lead is now else (second, first, plane)

    def _beside(
        self,
        source: PolygonSource,
        polygons: Polygons | None,
        extent: Polygons,
        plane: Plane,
        near: Any,
    ) -> Polygons:
        """The polygons that go with ``extent``. Refuses those that lie elsewhere."""

        def window(crs: str | None) -> Bounds | None:
            if not (crs_tools.is_on_earth(crs) and crs_tools.is_on_earth(plane.crs)):
                return None
            bounds = shapely.bounds(plane.from_metres(near.segmentize(near.length / 64), crs))
            return tuple(bounds) if np.isfinite(bounds).all() else None

        polygons = polygons or source.read(window)
        if not len(polygons.geometries) and is_location(source.source):
            # Only the whole file tells an unmapped place from another place.
            if os.path.getsize(source.source) > _MOST_BYTES_READ_WHOLE:
                raise _apart(extent, source)
            polygons = source.read()
        polygons = place_together(extent, polygons)[1]
        if not len(polygons.geometries):
            return polygons.warn("there is no building in it.")
        if not (meets(polygons, extent) or _is_near(polygons, extent, plane)):
            raise _apart(extent, source)
        return _with_crs_of(extent, polygons)

    def _side(
        self,
        source: Source,
        polygons: Polygons,
        plane: Plane,
        kept: shapely.Geometry,
        looked: shapely.Geometry | None,
        role: str,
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
        table = polygons.take(np.concatenate(is_kept)).attributes
        ours, is_cut = our_fields(table.schema), _is_cut(polygons)[np.concatenate(is_kept)]
        confidence, quality = (
            np.nan_to_num(table[name].to_numpy().astype(float), nan=1)
            if name in ours
            else np.ones(len(buildings))
            for name in ("confidence", "quality")
        )
        if "corrected" in ours:
            confidence = np.where(
                table["corrected"].cast("bool").fill_null(False).to_numpy(), 1, confidence
            )
        evidence: Evidence = Coverage(looked)
        ids = state = None
        attributes = pyarrow.table({})
        if not isinstance(source, PolygonSource):
            evidence = Probabilities(source, partial(plane.from_metres, crs=polygons.crs))
        else:
            account = polygons.without(~np.concatenate(is_kept), "outside the area").account(role)
            field = None
            if role == "before":
                named = table.select([name for name in table.column_names if name != KEY_FIELD])
                field, attributes = choose_id_field(named, source.name, self._id_field), table
                if (own := polygons.fingerprint) is not None:
                    state = STATE_PREFIX + json.dumps(
                        {**own._asdict(), "id": field, "where": source.selection.where}
                    )
            if field is not None:
                ids, account = table[field], replace(account, id_field=field)
                self._check_ids(ids, field, source.name)
            elif role == "before" and is_location(source.source) and len(buildings):
                self._feedback.warn(
                    f"{source.name} has no id for each building, so register_id is empty."
                )
            self._feedback.account(account)
        return Side(
            buildings, polygons.crs, confidence, quality, is_cut, ids, evidence, attributes, state
        )

    def _check_ids(self, ids: pyarrow.ChunkedArray, field: str, name: str) -> None:
        if field == "fid" and self._id_field is None:
            self._feedback.warn(
                f"No field of {name} is named like an id, so register_id holds the numbers of its "
                "features (fid); choose a field with --id-field."
            )
        distinct = len(set(filter(None, map(id_text, ids.to_pylist()))))
        if distinct < len(ids):
            self._feedback.warn(
                f"{1 - distinct / len(ids):.1%} of the ids in the field {field} of {name} are "
                "empty or not unique; choose another field with --id-field."
            )


def _with_crs_of(extent: Polygons, polygons: Polygons) -> Polygons:
    if polygons.crs is not None or extent.crs is None:
        return polygons
    warning = f"no CRS is named, so that of {extent.name} is used."
    return replace(polygons, crs=extent.crs).warn(warning)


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


def _is_cut(polygons: Polygons) -> Array:
    """Mark the buildings that bldgx found cut by the edge of their imagery."""
    if "truncated" not in our_fields(polygons.attributes.schema):
        return np.zeros(len(polygons.geometries), bool)
    return np.asarray(polygons.attributes["truncated"].cast("bool").fill_null(False).to_numpy())


def _covered_by(polygons: Polygons, plane: Plane) -> shapely.Geometry:
    """Return the part of the plane in which the maker of the polygons is taken to have looked."""
    if _is_cut(polygons).any() and (own := hull_of(polygons)):
        hull = own.geometries[0]
        shapes, margin = np.array([hull.segmentize(hull.length / 64)]), _LOOKED_BEYOND_FOUND
    else:
        shapes, margin = _extent(polygons, None).geometries, _LOOKED_BEYOND
    return plane.to_metres(shapes, polygons.crs)[0].buffer(margin, join_style="mitre")


def _is_near(polygons: Polygons, extent: Polygons, plane: Plane) -> bool:
    """A few buildings beside a few others are one place, though their bounds do not meet."""
    around = shapely.buffer(plane.to_metres(extent.geometries, extent.crs), _LOOKED_BEYOND)
    return meets(polygons, replace(extent, geometries=plane.from_metres(around, extent.crs)))


def _apart(extent: Polygons, source: Source) -> InputError:
    return InputError(
        f"{extent.name} and {source.name} do not overlap; check that they show the same place, "
        "and their CRSs."
    )
