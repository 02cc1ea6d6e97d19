"""Works out what each accepted change does to the buildings of a register."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import shapely

from bldgx.changes.accepted import Change
from bldgx.changes.reshaping import Place, Unsettled, reshape
from bldgx.core.arrays import Array
from bldgx.footprints.measures import ground_matrices
from bldgx.reading.vectors.stored import Role, StoredLayer

_NEAR = 1.5  # metres within which a neighbour may come to share a wall
# A new outline is cut around a record that `--where` left out only if it loses less than this.
_MOST_CUT_IN_DOUBT = 0.1
# A record that is this many times as large as the outline within it is a parcel or a block.
_PARCEL = 3
_TANGLED = "its outlines cross in a way that cannot be worked out"


class Step(NamedTuple):
    """One edit of the register. Shapes are in its CRS.

    ``row`` is the building that is removed or changed, and ``reason`` says why a change was left
    unsettled.
    """

    edit: Literal["added", "removed", "changed", "unsettled"]
    change: Change
    row: int | None
    before: shapely.Geometry | None
    after: shapely.Geometry | None
    reason: str | None = None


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
        members, place = shapes_of(change.members), Place(bounds[index, :2], matrices[index])
        try:
            others += _in_the_way(change, shapes_of(sorted(row for row in near if may_stand[row])))
            steps = _steps(
                change,
                members,
                np.array([neighbour for neighbour in others if neighbour], object),
                place,
            )
        except (Unsettled, shapely.errors.GEOSException) as error:
            reason = str(error) if isinstance(error, Unsettled) else _TANGLED
            steps = [
                Step(
                    "unsettled",
                    change,
                    None,
                    shapely.union_all(members) or change.outline,
                    None,
                    reason,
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
        raise Unsettled("it lies on a record that was left out of the comparison, and may stand")
    return list(left_out[~is_parcel])


def _steps(change: Change, members: Array, others: Array, place: Place) -> list[Step]:
    if change.obstacle:
        raise Unsettled(change.obstacle)
    if change.status not in ("new", "gone", "changed"):
        raise Unsettled("its status is not new, gone or changed")
    if (change.status == "new") != (not len(members)):
        raise Unsettled(
            f"its status is {change.status}, but it links {len(members)} buildings of the register"
        )
    if not all(members):
        raise Unsettled("another row has removed its building")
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
    unplaced: list[tuple[shapely.Geometry, str]] = []
    if change.status != "gone":
        shapes, extras, unplaced = reshape(
            change.outline,
            parts[is_meant],
            owners[is_meant],
            np.concatenate([others, parts[~is_meant]]),
            place,
            change.detail,
            is_separate=change.is_separate,
        )
        for index, shape in zip(np.flatnonzero(is_meant).tolist(), shapes, strict=True):
            results[index] = shape
    elif change.is_separate:
        raise Unsettled("it has no added part to separate")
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
    steps += [Step("added", change, None, None, shape) for shape in extras]
    return steps + [Step("unsettled", change, None, part, None, why) for part, why in unplaced]
