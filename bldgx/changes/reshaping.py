"""Works out the new outlines for one accepted change. Shapes are in the register's CRS."""

import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from bldgx.changes.parts import SMALLEST_PART, added_parts, lost_parts, parts_beyond, wide_parts
from bldgx.core.arrays import Array
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.footprints.outlines.fitting import clear_of, fit_between
from bldgx.footprints.outlines.short_edges import without_short_edges
from bldgx.reading.vectors.polygons import repair

# A new outline is given up if less than this share of it is free of other buildings.
_LEAST_FREE = 0.5
# One of several buildings is gone if it has lost the first share of its area. What is left of a
# lone one after the second is no building.
_MOSTLY_LOST, _ALL_BUT_GONE = 0.7, 0.9
# An added part belongs to the building that it adjoins this many times as much as any other.
_CLEARLY = 2.0
# A cut reaches this many metres beyond its part, and a join closes twice as much, against hairs.
_OVERLAP = 2e-3
# The pieces of a rebuilt house are one roof across a gap of up to this many metres.
_SLIT = 1.0
_SPECK = 0.01  # m2
_APART = "the added part does not touch its building; to add it, decide separate"
# A new vertex goes if its angle is under this, or if it lies within these metres of the last.
_SPIKE, _SAME_CORNER = math.radians(8), 0.04


class Unsettled(Exception):
    """The change cannot be applied without a guess."""


class Place(NamedTuple):
    """Converts between the register's CRS and metres around one change."""

    origin: Array
    matrix: Array

    @property
    def millimetre(self) -> float:
        return float(1e-3 / np.abs(self.matrix).max())

    def to_metres(self, shapes: Any) -> Any:
        return shapely.transform(shapes, lambda xy: (xy - self.origin) @ self.matrix.T)

    def to_register(self, shape: shapely.Geometry) -> shapely.Geometry:
        inverse = np.linalg.inv(self.matrix).T
        # Large coordinates are rounded more, which can make a thin part cross itself.
        return repair(np.array([shapely.transform(shape, lambda xy: xy @ inverse + self.origin)]))[
            0
        ]


class Reshaped(NamedTuple):
    """Each old polygon as it is to be, or None if it goes, and the buildings that are new.

    ``left`` holds the added parts that could not be placed, each with the reason.
    """

    old: list[shapely.Geometry | None]
    new: list[shapely.Geometry]
    left: list[tuple[shapely.Geometry, str]]


@np.errstate(divide="ignore", invalid="ignore")
def reshape(
    outline: shapely.Geometry,
    old: Array,
    records: Array,
    others: Array,
    place: Place,
    detail: str | None,
    *,
    is_separate: bool,
) -> Reshaped:
    """Apply a row's outline to the ``old`` polygons. One that it leaves alone is returned itself.

    ``records`` says which record each belongs to. With ``is_separate``, an added part is a new
    building. Nothing new overlaps the ``others``.
    """
    outline, shapes, left = place.to_metres(outline), old.tolist(), []
    whole = shapely.union_all(place.to_metres(old))
    if not len(old):
        new = list(shapely.get_parts(outline))
    elif len(old) == 1 and detail not in ("grown", "shrunk") and not is_separate:
        main, *new = _rebuilt(outline, whole)
        shapes = [_fitted(main, others, place, old[0])]
    else:
        new = list(parts_beyond(outline, whole)) if is_separate else []
        if is_separate and not new:
            raise Unsettled("it has no added part to separate")
        if detail != "grown":
            gone = shapely.union_all(lost_parts(outline, whole))
            shapes = [_without(shape, gone, place, len(old)) for shape in old]
        for part in added_parts(outline, whole) if detail != "shrunk" and not new else ():
            try:
                _attach(part, shapes, records, others, place)
            except Unsettled as error:
                left.append((place.to_register(part), str(error)))
        if not new and all(after is before for after, before in zip(shapes, old, strict=True)):
            raise Unsettled(
                left[0][1] if left else "none of its buildings has clearly gained or lost a part"
            )
    for index, before in enumerate(old):
        if (after := shapes[index]) and after is not before:
            standing = np.array(
                [*others, *filter(None, np.delete(np.array(shapes), index))], object
            )
            shapes[index] = _without_short_edges(after, standing, place, before)
    for index, shape in enumerate(new):
        standing = np.array([*others, *filter(None, shapes), *new[:index]], object)
        new[index] = _without_short_edges(_fitted(shape, standing, place), standing, place)
    return Reshaped(shapes, new, left)


def _without_short_edges(
    shape: shapely.Geometry, others: Array, place: Place, old: shapely.Geometry | None = None
) -> shapely.Geometry:
    """Remove the short edges that can go while every ``old`` vertex stays."""
    surveyed = None if old is None else np.array([old])
    (mended,) = without_short_edges(np.array([shape]), place.matrix, others, old=surveyed)
    return mended or shape


def _rebuilt(outline: shapely.Geometry, old: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the outline's buildings, first the one that lies most on the old one."""
    if shapely.get_num_geometries(outline) > 1:
        outline = _closed(outline, _SLIT).simplify(_OVERLAP)
    return sorted(shapely.get_parts(outline), key=lambda part: -(part & old).area)


def _closed(shape: shapely.Geometry, width: float) -> shapely.Geometry:
    return shape.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")


def _without(
    shape: shapely.Polygon, gone: shapely.Geometry, place: Place, buildings: int
) -> shapely.Geometry | None:
    """Take the lost parts away from one of so many buildings."""
    in_metres = place.to_metres(shape)
    if (taken := (in_metres & gone).area) < SMALLEST_PART / 2:
        return shape
    if taken > _MOSTLY_LOST * in_metres.area and buildings > 1:
        return None
    if taken > _ALL_BUT_GONE * in_metres.area:
        raise Unsettled("hardly any of its building is left; to remove it, set status to gone")
    rests = shapely.get_parts(
        shape - _snapped(gone.buffer(_OVERLAP, join_style="mitre"), shape, place)
    )
    rests = rests[shapely.area(wide_parts(place.to_metres(rests), 1.0)) >= SMALLEST_PART / 2]
    if len(rests) != 1:
        raise Unsettled("the lost part would leave one of its buildings in pieces")
    return _tidied(rests[0], shape, place)


def _attach(
    part: shapely.Polygon,
    shapes: list[shapely.Geometry | None],
    records: Array,
    others: Array,
    place: Place,
) -> None:
    """Join a part to the one of ``shapes`` that it clearly adjoins, in place."""
    standing = np.array([shape or shapely.Polygon() for shape in shapes])
    contacts = shapely.area(shapely.intersection(place.to_metres(standing), part.buffer(0.5)))
    owner = int(contacts.argmax())
    if 0 < contacts[owner] <= _CLEARLY * contacts[records != records[owner]].max(initial=0):
        raise Unsettled("the added part could belong to more than one of its buildings")
    if not contacts[owner]:
        raise Unsettled(_APART)
    # The part is fitted to its own building too, so that the wall between them stays in place.
    neighbours = np.append(others, standing[~shapely.is_empty(standing)])
    wing = _fitted(part, neighbours, place)
    if place.to_metres(wing).distance(place.to_metres(standing[owner])) > _OVERLAP:
        wing = clear_of(place.to_register(part), neighbours, place.millimetre)
    joined = _closed(place.to_metres(standing[owner]) | place.to_metres(wing), 2 * _OVERLAP)
    joined = shapely.get_parts(_snapped(joined, standing[owner], place))
    joined = joined[shapely.area(place.to_metres(joined)) > _SPECK]
    if len(joined) > 1:
        raise Unsettled(_APART)
    shapes[owner] = _tidied(joined[0], standing[owner], place)


def _snapped(shape: shapely.Geometry, old: shapely.Geometry, place: Place) -> shapely.Geometry:
    """Return a shape in the register's CRS, in which the old corners nearby are exactly those."""
    result = place.to_register(shape)
    snapped = shapely.snap(result, old, 10 * place.millimetre)
    return snapped if snapped.is_valid else result


def _tidied(shape: shapely.Polygon, old: shapely.Geometry, place: Place) -> shapely.Polygon:
    """Drop the new vertices that are no corners, and holes of no size. Every old vertex stays."""
    surveyed = set(map(tuple, shapely.get_coordinates(old).tolist()))
    rings: list[list[tuple[float, ...]]] = []
    for ring in shapely.get_rings(shape):
        corners = set(ring.simplify(5 * place.millimetre).coords) | surveyed
        points = _without_spikes([p for p in ring.coords[:-1] if p in corners], surveyed, place)
        is_hole = bool(rings)
        if len(points) > 2 and not (
            is_hole and place.to_metres(shapely.Polygon(ring)).area < _SPECK
        ):
            rings.append(points)
    tidy = shapely.Polygon(rings[0], rings[1:])
    return tidy if tidy.is_valid else shape


def _without_spikes(points: list[Any], surveyed: set[Any], place: Place) -> list[Any]:
    """Drop the new vertices of a ring that are the tips of spikes, or lie on the next vertex."""
    while len(points) > 3:
        places = (np.array(points) - place.origin) @ place.matrix.T @ (1, 1j)
        back, ahead = np.roll(places, 1) - places, np.roll(places, -1) - places
        is_faulty = np.abs(np.angle(back * ahead.conjugate())) < _SPIKE
        is_faulty |= np.minimum(np.abs(back), np.abs(ahead)) < _SAME_CORNER
        faulty = [index for index in np.flatnonzero(is_faulty) if points[index] not in surveyed]
        if not faulty:
            break
        del points[faulty[0]]
    return points


def _fitted(
    shape: shapely.Polygon, others: Array, place: Place, old: shapely.Geometry | None = None
) -> shapely.Geometry:
    """Fit an outline that is given in metres between its neighbours, so that they share walls."""
    fitted = shape
    if len(others):
        pixels = shapely.transform(
            np.append(shape, place.to_metres(others)), lambda xy: xy / USUAL_PIXEL_SIZE
        )
        fitted = shapely.transform(
            fit_between(pixels[0], pixels[1:]), lambda xy: xy * USUAL_PIXEL_SIZE
        )
    result = place.to_register(fitted) if old is None else _snapped(fitted, old, place)
    result = clear_of(result, others, place.millimetre) if len(others) and result else result
    if place.to_metres(result).area < _LEAST_FREE * shape.area:
        raise Unsettled("other buildings of the register cover most of its new outline")
    return result
