"""The parts that a change adds to a building and takes from it. Coordinates are in metres."""

from typing import NamedTuple

import shapely

from bldgx.changes.verdicts import wide_parts


class Parts(NamedTuple):
    """Either may be empty."""

    added: shapely.Geometry
    removed: shapely.Geometry


def changed_parts(outline: shapely.Geometry, old: shapely.Geometry, detail: str | None) -> Parts:
    """Return what ``update`` would add to the ``old`` outline of a changed row, and remove."""
    added, removed = outline - old, old - outline
    if detail == "grown":
        return Parts(wide_parts(added) & added, shapely.Polygon())
    if detail == "shrunk":
        return Parts(shapely.Polygon(), wide_parts(removed) & removed)
    return Parts(added, removed)
