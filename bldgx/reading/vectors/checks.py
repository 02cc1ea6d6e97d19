"""Checks that a register or a set of labels is one of standing buildings, each drawn once."""

import re

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons

_SAMPLE = 5000
# The median building of any town or industrial estate lies within these areas, in m2.
_MEDIAN_AREA = (2, 2000)
_FEWEST_FOR_A_MEDIAN = 10
# A polygon this large, in m2, that holds several others and is mostly empty is a district.
_DISTRICT_AREA, _DISTRICT_MEMBERS = 20_000, 5
_HUGE_AREA = 1_000_000
_STATUS_FIELD = re.compile(r"(?i)stat|lifecycle|condition|toestand|zustand|[eé]tat|^building$")
_NOT_STANDING = re.compile(
    r"(?i)demol|destroy|razed|removed|deleted|histor|former|retired|planned|propos|projec?t"
    r"|gesloopt|niet gerealiseerd|abgebrochen|abgerissen|geplant|d[eé]truit|derribad"
)
_END_FIELD = re.compile(
    r"(?i)^end_?(date|life)|date_?end|valid_?(to|until)|^eind|demol|abbruch|^(deleted|retired)"
)


def checked(polygons: Polygons, *, is_filtered: bool) -> Polygons:
    """The polygons with a warning for each doubt.

    Districts that lie among the buildings are left out, unless the user has filtered the layer.
    """
    if not len(polygons.geometries):
        return polygons
    tree, areas = shapely.STRtree(polygons.geometries), ground_areas(polygons)
    doubts = [_repeats(polygons.geometries, tree)]
    if not is_filtered:
        doubts.append(_history(polygons))
    if areas is not None:
        districts = _districts(polygons.geometries, areas, tree)
        doubts.append(_sizes(areas[~districts]))
        if districts.any():
            fate = "" if is_filtered else " They are left out; any --where overrules that."
            doubts.append(
                f"{districts.sum():,} large polygons, of up to {areas[districts].max() / 1e4:,.1f} "
                f"ha, contain other buildings and cannot be buildings themselves.{fate}"
            )
            polygons = polygons if is_filtered else polygons.without(districts, "districts")
    for doubt in filter(None, doubts):
        polygons = polygons.warn(doubt)
    return polygons


def ground_areas(polygons: Polygons) -> Array | None:
    """Each polygon's area in m2, at the scale of the first one's place. None without a CRS."""
    if not len(polygons.geometries) or not crs_tools.is_on_earth(polygons.crs):
        return None
    step = 1e-5 if crs_tools.parse(polygons.crs or "").is_geographic else 1.0
    x, y = shapely.get_coordinates(polygons.geometries[0])[0]
    steps = crs_tools.ground_steps(
        x + step * np.array([0, 1, 0]), y + step * np.array([0, 0, 1]), polygons.crs
    )
    if not np.isfinite(steps).all():
        return None
    return shapely.area(polygons.geometries) * abs(np.linalg.det(steps)) / step**2


def _repeats(geometries: Array, tree: shapely.STRtree) -> str | None:
    """Looks at an even sample for polygons that share most of their area with an earlier one."""
    rows = np.arange(0, len(geometries), -(-len(geometries) // _SAMPLE) | 1)
    own, other = tree.query(geometries[rows])
    own, other = rows[own][other < rows[own]], other[other < rows[own]]
    # Two polygons can be the same building only if the middle of each lies in the other's bounds.
    bounds = shapely.bounds(geometries[own]), shapely.bounds(geometries[other])
    middle = (bounds[0][:, :2] + bounds[0][:, 2:]) / 2
    near = ((middle > bounds[1][:, :2]) & (middle < bounds[1][:, 2:])).all(axis=1)
    first, second = geometries[own[near]], geometries[other[near]]
    shared = shapely.area(shapely.intersection(first, second))
    repeated = np.unique(own[near][3 * shared > shapely.area(first) + shapely.area(second)])
    if not len(repeated):
        return None
    return (
        f"{len(repeated) / len(rows):.1%} of the polygons repeat another, as duplicates or as "
        "older versions, and so count twice; keep one of each with --where."
    )


def _history(polygons: Polygons) -> str | None:
    """Looks for a field which says that some of the buildings are gone, or not yet built."""
    table = polygons.attributes
    for name in table.column_names:
        column, kind = table[name], str(table[name].type)
        if _STATUS_FIELD.search(name) and "string" in kind:
            found = [
                entry
                for entry in column.value_counts().to_pylist()
                if _NOT_STANDING.search(entry["values"] or "")
            ]
            if found:
                values = ", ".join(_quoted(entry["values"], "'") for entry in found[:8])
                share = sum(entry["counts"] for entry in found) / len(column)
                field = _quoted(name, '"')
                return (
                    f"{share:.1%} of the features have the {name} {values}, and are read as "
                    f"standing; leave them out by giving --where the condition: {field} IS NULL OR "
                    f"{field} NOT IN ({values})"
                )
        elif _END_FIELD.search(name) and not kind.startswith(("list", "struct", "map")):
            # Registers mark a record that is still valid with a null, a zero or a far-off date.
            ended = sum(
                entry["counts"]
                for entry in column.value_counts().to_pylist()
                if not re.match(r"(?i)$|none|no?$|false|0|9999|[3-9]\d{3}\D", str(entry["values"]))
            )
            if ended:
                return (
                    f"{ended / len(column):.1%} of the features have a value in {name}, and are "
                    "read as standing; if they are not, leave them out with --where."
                )
    return None


def _quoted(text: str, mark: str) -> str:
    """Text as an SQL literal or name. A plain name needs no quotes."""
    is_plain = mark == '"' and text.isidentifier()
    return text if is_plain else mark + text.replace(mark, 2 * mark) + mark


def _districts(geometries: Array, areas: Array, tree: shapely.STRtree) -> Array:
    large = np.flatnonzero(areas > _DISTRICT_AREA)
    outer, inner = tree.query(geometries[large], "contains_properly")
    members = np.bincount(outer, minlength=len(large))
    built = np.bincount(outer, areas[inner], len(large))
    found = np.zeros(len(geometries), bool)
    found[large] = (members >= _DISTRICT_MEMBERS) & (built < 0.6 * areas[large])
    return found


def _sizes(areas: Array) -> str | None:
    median = np.median(areas)
    if len(areas) >= _FEWEST_FOR_A_MEDIAN and not _MEDIAN_AREA[0] < median < _MEDIAN_AREA[1]:
        size = "large" if median > _MEDIAN_AREA[0] else "small"
        return (
            f"the median polygon is {median:,.1f} m2, which is too {size} for a building; check "
            "its CRS, and that this is not a layer of parcels or symbols (--layer, --where)."
        )
    if areas.max() > _HUGE_AREA:
        return f"one polygon is {areas.max() / 1e4:,.0f} ha, which is too large for a building."
    return None
