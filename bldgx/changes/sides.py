"""One side of a comparison: its buildings on the plane, and what it can say of other places."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.changes.evidence import LOOKED_BEYOND, Coverage, Evidence, Probabilities, Surroundings
from bldgx.changes.sources import PolygonSource, RasterSide, Source
from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED
from bldgx.core.feedback import Feedback
from bldgx.core.locations import is_location
from bldgx.footprints.seen_area import EXAMINED_KEY, SEEN_KEY, seen_area
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.columns import as_numbers
from bldgx.reading.vectors.fields import choose_id_field, id_text, our_fields
from bldgx.reading.vectors.fingerprints import KEY_FIELD
from bldgx.reading.vectors.polygons import (
    Polygons,
    hull_of,
    repair,
)
from bldgx.scoring.alignment import Shift
from bldgx.scoring.plane import BuildingSet, Plane

# If the imagery's edge cuts some polygons, it ends where they do, so they get only these metres.
_LOOKED_BEYOND_FOUND = 2


class Ground(NamedTuple):
    """Where two sides are compared. ``extent`` and ``is_raster`` describe the leading side.

    On the plane, ``compared`` is the area in question, which the user has given if ``is_given``.
    The buildings that meet ``kept`` get a row.
    """

    plane: Plane
    extent: Polygons
    compared: shapely.Geometry
    kept: shapely.Geometry
    is_given: bool
    is_raster: bool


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
    evidence: Evidence
    is_recorded: bool
    ids: pyarrow.ChunkedArray | None = None
    attributes: pyarrow.Table = field(default_factory=lambda: pyarrow.table({}))
    state: str | None = None

    def moved(self, shift: Shift) -> "Side":
        evidence = self.evidence
        if isinstance(evidence, Probabilities):
            to_map = evidence.to_map
            evidence = replace(evidence, to_map=lambda shapes: to_map(shift.undo(shapes)))
        return replace(self, buildings=self.buildings.moved(shift.apply), evidence=evidence)


def raster_side(source: RasterSide, found: Polygons, ground: Ground, feedback: Feedback) -> Side:
    feedback.warn(*found.warnings)
    to_map = partial(ground.plane.from_metres, crs=found.crs)
    evidence = Probabilities(source, to_map, _examined(source, found, ground.plane, feedback))
    return _on_plane(found, ground, evidence)[0]


def polygon_side(
    source: PolygonSource, polygons: Polygons, ground: Ground, feedback: Feedback
) -> Side:
    feedback.warn(*polygons.warnings)
    examined = _examined(source, polygons, ground.plane, feedback)
    side, kept = _on_plane(polygons, ground, _coverage(polygons, ground, source.role, examined))
    account = kept.account(source.role)
    if source.role == "before":
        table = kept.attributes
        id_field = choose_id_field(table.drop_columns([KEY_FIELD]), source.name, source.id_field)
        ids = None if id_field is None else table[id_field]
        side = replace(side, ids=ids, attributes=table, state=source.state(id_field))
        account = replace(account, id_field=id_field)
        _check_ids(source, side, id_field, feedback)
    feedback.account(account)
    return side


def extent_around(polygons: Polygons) -> Polygons | None:
    """Return the box around the polygons and the area that their maker saw, if there is any."""
    shapes = polygons.geometries
    if (seen := seen_area(polygons.metadata)) is not None:
        shapes = np.append(shapes, crs_tools.reproject(seen.geometries, seen.crs, polygons.crs))
    if not len(shapes):
        return None
    box = shapely.box(*shapely.total_bounds(shapes))
    return Polygons(polygons.name, np.array([box.segmentize(box.length / 64)]), polygons.crs)


def _on_plane(polygons: Polygons, ground: Ground, evidence: Evidence) -> tuple[Side, Polygons]:
    """Return the side, and those of the polygons that are its buildings."""
    plane, is_kept = ground.plane, [np.empty(0, bool)]
    shapely.prepare(ground.kept)

    def convert(part: Array) -> Array:
        if not crs_tools.same(polygons.crs, plane.crs) or plane.scale != (1, 1):
            with np.errstate(invalid="ignore"):
                part = repair(plane.to_metres(part, polygons.crs))
        is_kept.append(shapely.intersects(ground.kept, part))
        return part[is_kept[-1]]

    buildings = BuildingSet.pack(polygons.geometries, convert)
    kept = polygons.without(~np.concatenate(is_kept), "outside the area")
    confidence = np.where(
        _our_values(kept, CORRECTED, 0) > 0, 1, _our_values(kept, "confidence", 1)
    )
    quality, is_cut = _our_values(kept, "quality", 1), _our_values(kept, "truncated", 0) > 0
    is_recorded = SEEN_KEY in kept.metadata
    return Side(buildings, kept.crs, confidence, quality, is_cut, evidence, is_recorded), kept


def _our_values(polygons: Polygons, name: str, unknown: float) -> Array:
    """Return the numbers in a field that bldgx wrote, with ``unknown`` where there are none."""
    stored = our_fields(polygons.attributes.schema, polygons.metadata).get(name)
    if stored is None:
        return np.full(len(polygons.geometries), float(unknown))
    return np.nan_to_num(as_numbers(polygons.attributes[stored]), nan=unknown)


def _check_ids(source: PolygonSource, side: Side, id_field: str | None, feedback: Feedback) -> None:
    name = source.name
    if side.ids is None:
        if is_location(source.source) and len(side.buildings):
            feedback.warn(f"{name} has no id for each building, so register_id is empty.")
        return
    if id_field == "fid" and source.id_field is None:
        feedback.warn(
            f"No field of {name} is named like an id, so register_id holds the numbers of its "
            "features (fid); choose a field with --id-field."
        )
    distinct = len(set(filter(None, map(id_text, side.ids.to_pylist()))))
    if distinct < len(side.ids):
        feedback.warn(
            f"{1 - distinct / len(side.ids):.1%} of the ids in the field {id_field} of {name} are "
            "empty or not unique; choose another field with --id-field."
        )


def _recorded(polygons: Polygons, plane: Plane, key: str) -> shapely.Geometry | None:
    if (area := seen_area(polygons.metadata, key)) is None:
        return None
    return shapely.union_all(repair(plane.to_metres(area.geometries, area.crs or polygons.crs)))


def _examined(
    source: Source, polygons: Polygons, plane: Plane, feedback: Feedback
) -> shapely.Geometry | None:
    """Return what the newer run did not skip. An older run's open land can be built on."""
    if source.role != "now" or EXAMINED_KEY not in polygons.metadata:
        return None
    feedback.warn(
        f"The run that made {source.name} skipped open land, so buildings there are unseen, not "
        "gone; compare the imagery itself to decide on them."
    )
    return _recorded(polygons, plane, EXAMINED_KEY)


def _coverage(
    polygons: Polygons, ground: Ground, role: str, examined: shapely.Geometry | None
) -> Evidence:
    """Return where the maker of the polygons looked."""
    plane, seen = ground.plane, _recorded(polygons, ground.plane, SEEN_KEY)
    # With an area, the user says that a register is complete there.
    if seen is not None and (role == "now" or not ground.is_given):
        recorded = seen if examined is None else seen & examined
        return Coverage(recorded & ground.compared if ground.is_given else recorded)
    if role != "now":
        return Coverage(None)
    if ground.is_given or not (box := extent_around(polygons)):
        return Coverage(None if ground.is_raster else ground.compared)
    is_cut = _our_values(polygons, "truncated", 0) > 0
    rim, margin = box.geometries, LOOKED_BEYOND
    if is_cut.any() and (hull := hull_of(polygons)):
        rim = shapely.segmentize(hull.geometries, hull.geometries[0].length / 64)
        margin = _LOOKED_BEYOND_FOUND
    covered = plane.to_metres(rim, polygons.crs)[0].buffer(margin, join_style="mitre")
    x, y = shapely.bounds(polygons.geometries).reshape(-1, 2, 2).mean(axis=1).T
    centres = np.column_stack(crs_tools.convert(x, y, polygons.crs, plane.crs)) * plane.scale
    is_placed = np.isfinite(centres).all(axis=1)
    return Surroundings(covered, centres[is_placed], is_cut[is_placed])
