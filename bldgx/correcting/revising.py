"""Decides which outlines of a layer give way to those of a newer run.

Outlines that lie on each other form a group, which changes wholly or not at all. A building is
therefore never removed for a successor that is then left out.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import Drawn
from bldgx.correcting.follower import Edit
from bldgx.footprints.measures import on_ground
from bldgx.reading.vectors.fields import is_random_id
from bldgx.scoring.overlaps import find_overlaps, groups_of

SHEET_FIELDS = ("source", "image_date")
# Two outlines above this IoU are the same, and the old one stays.
_SAME = 0.8
# Two outlines lie on each other if they share this much of the smaller.
_LINKED = 0.25
# An outline whose area differs this much from its field area_m2 has been reshaped.
_RESHAPED = 0.003


def are_edited(
    rows: Sequence[Mapping[str, Any]], shapes: Array, crs: str | None, ours: Mapping[str, str]
) -> Array:
    """Return which buildings hold something that no run of bldgx would have given them.

    ``ours`` gives the name under which the layer stores each of bldgx's fields.
    """
    if not rows or "confidence" not in ours:
        return np.ones(len(rows), bool)
    known = {*ours.values(), *SHEET_FIELDS, "id"}
    # A sheet gives its name and its date to many buildings, and a user's edit to few.
    sheets = Counter(tuple(map(row.get, SHEET_FIELDS)) for row in rows)
    fewest = min(max(sheets.values()), 10)

    def is_edited(row: Mapping[str, Any], area: float) -> bool:
        stated = row.get(ours.get("area_m2", ""))
        return bool(
            row[ours["confidence"]] is None
            or any(row[name] not in (None, "", False) for name in row.keys() - known)
            or (row.get("id") and not is_random_id([row["id"]]))
            or sheets[tuple(map(row.get, SHEET_FIELDS))] < fewest
            or (crs and stated and abs(area / stated - 1) > _RESHAPED)
        )

    return np.array(list(map(is_edited, rows, shapely.area(on_ground(shapes, crs)))))


def revise(
    keys: Array,
    old: Array,
    is_fixed: Array,
    found: Sequence[Drawn],
    is_barred: Array,
    removed: Array,
) -> list[Edit]:
    """Return edits of which any may be made without the others.

    A fixed outline stays, a barred one is not used, and nothing returns to a ``removed`` one.
    """
    new = np.array([drawn.shape for drawn in found], object)
    first, second, shared = find_overlaps(old, new)
    old_areas, new_areas = shapely.area(old)[first], shapely.area(new)[second]
    is_link = shared > _LINKED * np.minimum(old_areas, new_areas)
    is_held = np.concatenate([is_fixed, is_barred | _lie_on(new, removed)])
    is_held[first[shared > _SAME * (old_areas + new_areas - shared)]] = True
    groups = groups_of(len(is_held), first[is_link], len(old) + second[is_link])
    stays, is_unused = np.split(np.isin(groups, groups[is_held]), [len(old)])

    is_cut, is_live = stays[first] & ~is_unused[second], ~stays[first] & ~is_unused[second]
    for neighbour, index in zip(first[is_cut], second[is_cut], strict=True):
        new[index] = max(shapely.get_parts(new[index] - old[neighbour]), key=shapely.area)

    def drawn(index: int) -> Drawn:
        shape, values = found[index]
        area = round(values["area_m2"] * new[index].area / shape.area, 3)
        return Drawn(new[index], {**values, "area_m2": area})

    # Each new outline descends from the old one that it shares most with. The first is its heir.
    parents: dict[int, int] = {}
    heirs: dict[int, int] = {}
    pairs = np.flatnonzero(is_live & is_link)
    for pair in pairs[np.argsort(-shared[pairs])]:
        if second[pair] not in parents:
            parents[second[pair]] = first[pair]
            heirs.setdefault(first[pair], second[pair])

    # Groups that overlap at all make one edit, so that no choice of edits leaves an overlap.
    units = groups_of(len(is_held), first[is_live], len(old) + second[is_live])
    edits: dict[int, Edit] = defaultdict(lambda: Edit([], {}, [], None))
    for index in np.flatnonzero(~stays).tolist():
        if index in heirs:
            edits[units[index]].changed[keys[index]] = drawn(heirs[index])
        else:
            edits[units[index]].removed.append(keys[index])
    for index in np.setdiff1d(np.flatnonzero(~is_unused), list(heirs.values())).tolist():
        parent = keys[parents[index]] if index in parents else None
        edits[units[len(old) + index]].added.append((drawn(index), parent))
    return list(edits.values())


def _lie_on(shapes: Array, others: Array) -> Array:
    first, second, shared = find_overlaps(shapes, others)
    smaller = np.minimum(shapely.area(shapes)[first], shapely.area(others)[second])
    return np.isin(np.arange(len(shapes)), first[shared > _LINKED * smaller])
