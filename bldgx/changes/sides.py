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
from bldgx.changes.evidence import LOOKED_BEYOND, Coverage, Evidence, Probabilities, Surroundings
from bldgx.changes.plane import Plane
from bldgx.changes.sources import PolygonSource, Source
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import is_location
from bldgx.errors import InputError
from bldgx.footprints.seen_area import SEEN_KEY, seen_area
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.columns import as_numbers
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
# If the imagery's edge cuts some polygons, it ends where they do, so they get only these metres.
_LOOKED_BEYOND_FOUND = 2
_MOST_BYTES_READ_WHOLE = 200e6


@dataclass(frozen=True)
class Side:
    """``is_cut`` marks the buildings that the edge of the side's own imagery cuts.

    A register also has ``attributes``, and a ``state`` by which ``update`` knows it again.
    ``is_recorded`` says that the side's own metadata tells where its maker looked.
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
    is_recorded: bool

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
            looked = looked.buffer(LOOKED_BEYOND, join_style="mitre")
        kept = looked if area else looked.buffer(_MARGIN)

        def side(source: Source, polygons: Polygons | None) -> Side:
            if not isinstance(source, PolygonSource):
                self._selection.refuse_unused()
                polygons = _with_crs_of(extent, source.read())
            assert polygons is not None
            role = "now" if source is now else "before"
            evidence = _coverage(polygons, plane, role, looked, is_lead=source is lead, area=area)
            return self._side(source, polygons, plane, kept, evidence, role)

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
        evidence: Evidence,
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
        ours, is_cut = (
            our_fields(table.schema, polygons.metadata),
            _is_cut(polygons)[np.concatenate(is_kept)],
        )
        confidence, quality = (
            np.nan_to_num(as_numbers(table[ours[name]]), nan=1)
            if name in ours
            else np.ones(len(buildings))
            for name in ("confidence", "quality")
        )
        if "corrected" in ours:
            confidence = np.where(as_numbers(table[ours["corrected"]]) > 0, 1, confidence)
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
                state = self._state(source, polygons, field)
            if field is not None:
                ids, account = table[field], replace(account, id_field=field)
                self._check_ids(ids, field, source.name)
            elif role == "before" and is_location(source.source) and len(buildings):
                self._feedback.warn(
                    f"{source.name} has no id for each building, so register_id is empty."
                )
            self._feedback.account(account)
        return Side(
            buildings,
            polygons.crs,
            confidence,
            quality,
            is_cut,
            ids,
            evidence,
            attributes,
            state,
            SEEN_KEY in polygons.metadata,
        )

    def _state(self, source: PolygonSource, polygons: Polygons, id_field: str | None) -> str:
        """Return what ``update`` needs in order to read the register as it was read here."""
        assert source.fingerprint is not None
        selection = source.selection
        state = {**source.fingerprint._asdict(), "id": id_field, "where": selection.where}
        given = {
            "is_named": bool(self._id_field),
            "layer": polygons.layer,
            "encoding": selection.encoding,
        }
        return STATE_PREFIX + json.dumps(
            state | {key: value for key, value in given.items() if value}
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
    shapes = polygons.geometries
    if (seen := seen_area(polygons.metadata)) is not None:
        shapes = np.append(shapes, crs_tools.reproject(seen.geometries, seen.crs, polygons.crs))
    if not len(shapes):
        if fallback is None or not len(fallback.geometries):
            raise InputError(f"Neither {polygons.name} nor the other side holds a building.")
        polygons, shapes = fallback, fallback.geometries
    box = shapely.box(*shapely.total_bounds(shapes))
    return Polygons(polygons.name, np.array([box.segmentize(box.length / 64)]), polygons.crs)


def _is_cut(polygons: Polygons) -> Array:
    """Mark the buildings that bldgx found cut by the edge of their imagery."""
    field = our_fields(polygons.attributes.schema, polygons.metadata).get("truncated")
    if field is None:
        return np.zeros(len(polygons.geometries), bool)
    return as_numbers(polygons.attributes[field]) > 0


def _coverage(
    polygons: Polygons,
    plane: Plane,
    role: str,
    looked: shapely.Geometry,
    *,
    is_lead: bool,
    area: Polygons | None,
) -> Evidence:
    """Return where the maker of the polygons looked. ``looked`` is the area that is compared."""
    seen = seen_area(polygons.metadata)
    # With an area, the user says that a register is complete there.
    if seen is not None and (role == "now" or area is None):
        recorded = shapely.union_all(
            repair(plane.to_metres(seen.geometries, seen.crs or polygons.crs))
        )
        return Coverage(recorded if area is None else recorded & looked)
    if role != "now" or area is not None or not len(polygons.geometries):
        return Coverage(looked if is_lead else None)
    is_cut = _is_cut(polygons)
    if is_cut.any() and (hull := hull_of(polygons)):
        rim = shapely.segmentize(hull.geometries, hull.geometries[0].length / 64)
        margin = _LOOKED_BEYOND_FOUND
    else:
        rim, margin = _extent(polygons, None).geometries, LOOKED_BEYOND
    covered = plane.to_metres(rim, polygons.crs)[0].buffer(margin, join_style="mitre")
    x, y = shapely.bounds(polygons.geometries).reshape(-1, 2, 2).mean(axis=1).T
    centres = np.column_stack(crs_tools.convert(x, y, polygons.crs, plane.crs)) * plane.scale
    is_placed = np.isfinite(centres).all(axis=1)
    return Surroundings(covered, centres[is_placed], is_cut[is_placed])


def _is_near(polygons: Polygons, extent: Polygons, plane: Plane) -> bool:
    """A few buildings beside a few others are one place, though their bounds do not meet."""
    around = shapely.buffer(plane.to_metres(extent.geometries, extent.crs), LOOKED_BEYOND)
    return meets(polygons, replace(extent, geometries=plane.from_metres(around, extent.crs)))


def _apart(extent: Polygons, source: Source) -> InputError:
    return InputError(
        f"{extent.name} and {source.name} do not overlap; check that they show the same place, "
        "and their CRSs."
    )
