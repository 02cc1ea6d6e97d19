"""Works out what each accepted change does to the buildings of a register."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import shapely

from bldgx.changes.accepted import Change
from bldgx.changes.verdicts import wide_parts
from bldgx.core.arrays import Array
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.footprints.measures import ground_matrices
from bldgx.footprints.outlines.fitting import clear_of, fit_between
from bldgx.reading.vectors.stored import Role, StoredLayer

_NEAR = 1.5  # metres within which a neighbour may come to share a wall
_SMALLEST_PART = 8.0  # m2
# A new outline is given up if less than this share of it is free of other buildings.
_LEAST_FREE = 0.5
# One of several buildings is gone if it has lost this share of its area.
_MOSTLY_LOST = 0.7
# An added part belongs to the building that it adjoins this many times as much as any other.
_CLEARLY = 2.0
# A new outline is cut around a record that `--where` left out only if it loses less than this.
_MOST_CUT_IN_DOUBT = 0.1
# A record that is this many times as large as the outline within it is a parcel or a block.
_PARCEL = 3


class Step(NamedTuple):
    """One edit of the register. Shapes are in its CRS.

    ``row`` is the building that is removed or changed or, for an added one, the building that it
    was a part of. ``reason`` says why a change was left unsettled.
    """

    edit: Literal["added", "removed", "changed", "unsettled"]
    change: Change
    row: int | None
    before: shapely.Geometry | None
    after: shapely.Geometry | None
    reason: str | None = None


class _Unsettled(Exception):
    """The change cannot be applied without a guess."""


class _Place(NamedTuple):
    """Converts between the register's CRS and metres around one change."""

    origin: Array
    matrix: Array

    def to_metres(self, shapes: Array) -> Array:
        return shapely.transform(shapes, lambda xy: (xy - self.origin) @ self.matrix.T)

    def to_register(self, shape: shapely.Geometry) -> shapely.Geometry:
        inverse = np.linalg.inv(self.matrix).T
        return shapely.transform(shape, lambda xy: xy @ inverse + self.origin)


def apply_changes(changes: Sequence[Change], register: StoredLayer) -> Iterator[Step]:
    """Yield the edits. Buildings go first and new ones come last, so that those find room."""
    for change in changes:
        if change.outline is None or change.outline.is_empty:
            yield Step("unsettled", change, None, None, None, "the row has no outline")
    turns = {"gone": 0, "changed": 1}
    changes = sorted(
        (change for change in changes if change.outline),
        key=lambda change: turns.get(change.status, 2),
    )
    if not changes:
        return
    outlines = np.array([change.outline for change in changes])
    bounds = shapely.bounds(outlines)
    matrices = ground_matrices(bounds[:, :2], register.crs)
    margins = _NEAR / np.abs(matrices).max(axis=1)
    tree = shapely.STRtree(shapely.box(*(bounds + np.hstack([-margins, margins])).T))
    stored, rivals = defaultdict(list), defaultdict(list)
    may_stand = (register.roles == Role.BY_THE_FILTER) & (register.areas > 0) & ~register.is_former
    for chunk in register.chunks():
        rows = chunk.start + np.flatnonzero(register.is_building[chunk] | may_stand[chunk])
        for found, index in tree.query(shapely.box(*register.bounds[rows].T)).T.tolist():
            stored[index].append(int(rows[found]))
    for first, second in tree.query(tree.geometries).T.tolist():
        rivals[first].append(second)
    current: dict[int, shapely.Geometry | None] = {}
    added: dict[int, list[shapely.Geometry]] = defaultdict(list)

    def shapes_of(rows: list[int]) -> Array:
        shapes = register.shapes(np.array(rows, int)) if rows else np.empty(0)
        return np.array(
            [current.get(row, shape) for row, shape in zip(rows, shapes, strict=True)], object
        )

    for index, change in enumerate(changes):
        near = {*stored[index], *(row for other in rivals[index] for row in changes[other].members)}
        near -= {*change.members}
        others = [
            *shapes_of(sorted(row for row in near if not may_stand[row])),
            *(s for i in rivals[index] for s in added.get(i, ())),
        ]
        members, place = shapes_of(change.members), _Place(bounds[index, :2], matrices[index])
        try:
            others += _in_the_way(change, shapes_of(sorted(row for row in near if may_stand[row])))
            steps = _steps(
                change,
                members,
                np.array([neighbour for neighbour in others if neighbour], object),
                place,
            )
        except _Unsettled as error:
            steps = [
                Step(
                    "unsettled",
                    change,
                    None,
                    shapely.union_all(members) or change.outline,
                    None,
                    str(error),
                )
            ]
        for step in steps:
            if step.edit == "added":
                added[index].append(step.after)
            elif step.row is not None:
                current[step.row] = step.after
        yield from steps


def _in_the_way(change: Change, left_out: Array) -> list[shapely.Geometry]:
    """Return those records that ``--where`` left out which a new outline must keep clear of."""
    outline = change.outline
    if outline is None or change.status == "gone" or not len(left_out):
        return []
    is_parcel = shapely.covers(left_out, outline) & (
        shapely.area(left_out) > _PARCEL * outline.area
    )
    if (outline & shapely.union_all(left_out[~is_parcel])).area > _MOST_CUT_IN_DOUBT * outline.area:
        raise _Unsettled("it lies on a record that was left out of the comparison, and may stand")
    return list(left_out[~is_parcel])


def _steps(change: Change, members: Array, others: Array, place: _Place) -> list[Step]:
    if change.obstacle:
        raise _Unsettled(change.obstacle)
    if change.status not in ("new", "gone", "changed"):
        raise _Unsettled("its status is not new, gone or changed")
    if (change.status == "new") != (not len(members)):
        raise _Unsettled(
            f"its status is {change.status}, but it links {len(members)} buildings of the register"
        )
    if not all(members):
        raise _Unsettled("another row has removed its building")
    # If compare took the parts of a multipolygon as buildings, only those under the row are meant.
    parts, owners = shapely.get_parts(members, return_index=True)
    is_meant = shapely.area(shapely.intersection(parts, change.outline)) > 0.1 * np.minimum(
        shapely.area(parts), shapely.area(change.outline)
    )
    is_meant |= np.bincount(owners, is_meant)[owners] == 0
    # A building that has only grown has lost none of its other parts.
    if change.detail != "grown":
        is_meant |= shapely.area(place.to_metres(parts)).sum() < 1.02 * change.area_before + 0.1
    results: list[shapely.Geometry | None] = [
        None if meant else part for part, meant in zip(parts, is_meant, strict=True)
    ]
    extras: list[shapely.Geometry] = []
    if change.status != "gone":
        outline, meant = place.to_metres(np.array([change.outline]))[0], np.flatnonzero(is_meant)
        old = place.to_metres(parts[meant])
        shapes, extras = _shared_out(outline, old) if len(old) > 1 else _replaced(outline, old)
        others = np.concatenate(
            [
                others,
                parts[~is_meant],
                parts[meant[[a is b for a, b in zip(shapes, old, strict=True)]]],
            ]
        )
        for index, shape, before in zip(meant.tolist(), shapes, old, strict=True):
            if shape is None or shape is before:
                results[index] = shape and parts[index]
            else:
                results[index] = fitted = _fitted(
                    shape, others, place, parts[index], moves_walls=len(old) == 1
                )
                others = np.append(others, fitted)
        for index, shape in enumerate(extras):
            extras[index] = _fitted(shape, others, place, None, moves_walls=True)
            others = np.append(others, extras[index])
    steps = []
    for owner, (row, member) in enumerate(zip(change.members, members, strict=True)):
        indices = np.flatnonzero(owners == owner).tolist()
        left = shapely.get_parts([results[index] for index in indices])
        if not len(left):
            steps.append(Step("removed", change, row, member, None))
        elif any(results[index] is not parts[index] for index in indices):
            steps.append(
                Step(
                    "changed",
                    change,
                    row,
                    member,
                    left[0] if len(left) == 1 else shapely.union_all(left),
                )
            )
    parent = change.members[0] if change.members else None
    return steps + [Step("added", change, parent, None, shape) for shape in extras]


def _replaced(
    outline: shapely.Geometry, old: Array
) -> tuple[list[shapely.Geometry | None], list[shapely.Geometry]]:
    """Give the one old building, if there is one, the part of the outline that lies most on it."""
    parts = shapely.get_parts(outline).tolist()
    if not len(old):
        return [], parts
    parts.sort(key=lambda part: -part.intersection(old[0]).area)
    return parts[:1], parts[1:]


def _shared_out(
    outline: shapely.Geometry, old: Array
) -> tuple[list[shapely.Geometry | None], list[shapely.Geometry]]:
    """Give each of several old buildings its own part of what was added and of what was lost."""
    whole, shapes = shapely.union_all(old), old.tolist()
    gained, lost = (
        shapely.get_parts(wide_parts(a - b) & (a - b))
        for a, b in ((outline, whole), (whole, outline))
    )
    gone = shapely.union_all(lost[shapely.area(lost) >= _SMALLEST_PART])
    for index, shape in enumerate(old):
        taken = shape.intersection(gone).area
        if taken > _MOSTLY_LOST * shape.area:
            shapes[index] = None
        elif taken >= _SMALLEST_PART:
            rest = shapely.get_parts(wide_parts(shape - gone, 1.0) & shape)
            if (shapely.area(rest) >= _SMALLEST_PART).sum() != 1:
                raise _Unsettled("the lost part would leave one of its buildings in pieces")
            shapes[index] = max(rest, key=lambda part: part.area).simplify(1e-3)
    for part in gained[shapely.area(gained) >= _SMALLEST_PART]:
        contacts = shapely.area(shapely.intersection(old, part.buffer(0.5))) * np.array(
            [kept is not None for kept in shapes]
        )
        second, best = np.argsort(contacts)[-2:].tolist()
        joined = shapes[best] and shapely.union(
            shapes[best], part.buffer(2e-3, join_style="mitre")
        ).simplify(5e-3)
        if contacts[best] <= _CLEARLY * contacts[second] or not isinstance(joined, shapely.Polygon):
            raise _Unsettled("the added part could belong to more than one of its buildings")
        shapes[best] = joined
    if all(a is b for a, b in zip(shapes, old, strict=True)):
        raise _Unsettled("none of its buildings has clearly gained or lost a part")
    return shapes, []


def _fitted(
    shape: shapely.Polygon,
    others: Array,
    place: _Place,
    old: shapely.Geometry | None,
    *,
    moves_walls: bool,
) -> shapely.Geometry:
    """Return an outline in the register's CRS, clear of its neighbours."""
    fitted, tolerance = shape, 1e-3 / np.abs(place.matrix).max()
    if moves_walls and len(others):
        pixels = shapely.transform(
            np.append(shape, place.to_metres(others)), lambda xy: xy / USUAL_PIXEL_SIZE
        )
        fitted = shapely.transform(
            fit_between(pixels[0], pixels[1:]), lambda xy: xy * USUAL_PIXEL_SIZE
        )
    result = place.to_register(fitted)
    if old is not None and (snapped := shapely.snap(result, old, 10 * tolerance)).is_valid:
        result = snapped
    result = clear_of(result, others, tolerance) if len(others) and result else result
    if result.area * abs(np.linalg.det(place.matrix)) < _LEAST_FREE * shape.area:
        raise _Unsettled("other buildings of the register cover most of its new outline")
    return result
