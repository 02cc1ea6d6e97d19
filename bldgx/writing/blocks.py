"""What the drawing and 3D formats share: a CRS in metres, and each building's base and height."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import STATUSES
from bldgx.core.tables import FeatureBatch
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools

LOWEST_BLOCK = 0.1  # metres
# Lengths may be off by the first share in a CRS that bldgx chooses, and by the second in the
# user's own, since the official projection of a large country is off by a few per cent.
TRUE_SCALE, CHOSEN_SCALE = 0.01, 0.05
_FARTHEST_LEVEL = 8900  # metres from the sea's level


class Blocks(NamedTuple):
    """Single polygons, their attributes, and in metres their ground level and height or NaN."""

    polygons: Array
    attributes: pyarrow.Table
    grounds: Array
    heights: Array


def blocks_of(batches: Iterable[FeatureBatch]) -> Iterator[Blocks]:
    """Take each part of a multipolygon as a block of its own.

    A building without a ground level gets that of its nearest neighbour which has one, or else 0.
    """
    levelled, levels = np.array([shapely.Point(0, 0)]), np.zeros(1)
    for shapes, table in batches:
        polygons, owners = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        table = table.take(owners) if table.num_columns else table
        grounds, heights = (_numbers(table, name, len(owners)) for name in ("ground_m", "height_m"))
        if (known := ~np.isnan(grounds)).any():
            levelled, levels = polygons[known], grounds[known]
        nearest = shapely.STRtree(levelled).nearest(polygons[~known]) if len(levels) > 1 else 0
        grounds[~known] = levels[nearest]
        # Registers also store an unknown height as 0, or as a fill value such as -99.
        heights[(heights == 0) | (heights < -50)] = np.nan
        yield Blocks(polygons, table, grounds, np.maximum(heights, LOWEST_BLOCK))


def in_degrees(batch: FeatureBatch, crs: str | None) -> FeatureBatch:
    shapes = crs_tools.reproject(batch.geometries, crs, crs_tools.WGS84)
    return FeatureBatch(crs_tools.cut_at_antimeridian(shapes), batch.attributes)


def corners_of(polygons: Array) -> tuple[Array, list[tuple[int, ...]]]:
    """Return the points of all the rings, each closed, and for each polygon its rings' lengths."""
    sizes: list[tuple[int, ...]] = list(zip(shapely.get_num_coordinates(polygons).tolist()))
    for row in np.flatnonzero(shapely.get_num_interior_rings(polygons)):
        sizes[row] = tuple(shapely.get_num_coordinates(shapely.get_rings(polygons[row])).tolist())
    return shapely.get_coordinates(polygons), sizes


def flat_rings(polygons: Array) -> Iterator[list[tuple[float, ...]]]:
    """Yield each polygon's closed rings, the outer one first, as x, y, x, y and so on."""
    points, sizes = corners_of(polygons)
    numbers = iter(points.ravel().data)
    return ([tuple(islice(numbers, 2 * size)) for size in rings] for rings in sizes)


def attribute_texts(
    blocks: Blocks, speller: Callable[[str], Callable[[object], str]]
) -> Iterator[tuple[str, ...]]:
    """Yield a text for each attribute of each block, which is empty for a null.

    ``speller`` takes a field's name, and returns what turns its values into text.
    """
    table = blocks.attributes
    columns = [
        ["" if value is None else spell(value) for value in plain_values(column)]
        for spell, column in zip(map(speller, table.column_names), table.columns, strict=True)
    ]
    return zip(*columns, strict=True) if columns else repeat((), len(blocks.polygons))


def statuses_of(blocks: Blocks) -> list[str | None]:
    """Return each block's status, if it is one that a layer of changes has."""
    if "status" not in blocks.attributes.column_names:
        return [None] * len(blocks.polygons)
    values = plain_values(blocks.attributes["status"])
    return [str(value) if value in STATUSES else None for value in values]


def plain_values(column: pyarrow.Array | pyarrow.ChunkedArray) -> list[object]:
    """Return the values as ones that JSON has, and as text where it has none."""
    kind = column.type
    # Python's own times have no nanoseconds.
    is_too_fine = getattr(kind, "unit", None) == "ns"
    values: list[Any] = (column.cast("string") if is_too_fine else column).to_pylist()
    is_plain = kind in ("string", "large_string", "bool") or pyarrow.types.is_integer(kind)
    is_finite = kind == "double" and math.isfinite(sum(filter(None, values)))
    return values if is_plain or is_finite else list(map(_plain, values))


def as_text(value: object) -> str:
    """Return one of ``plain_values`` as text: a list or a structure as JSON."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, (list, dict)) else str(value)


def _plain(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "INF" if value > 0 else "-INF"
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.hex() if isinstance(value, bytes) else str(value)


def _numbers(table: pyarrow.Table, name: str, count: int) -> Array:
    kinds = ("double", "float", "halffloat", "int", "uint", "decimal")
    if name not in table.column_names or not str(table[name].type).startswith(kinds):
        return np.full(count, np.nan)
    numbers = np.array(table[name].to_pylist(), float)
    # Registers store an unknown value as a fill value such as -9999.
    return np.where(np.abs(numbers) < _FARTHEST_LEVEL, numbers, np.nan)


def scale_errors(points: Array, crs: str, metres: float = 1.0) -> Array:
    """Return the share by which a unit of the CRS differs from ``metres`` at each point.

    It is infinite where the CRS does not reach.
    """
    x, y = (points[:, axis] + np.eye(3)[axis + 1, :, None] for axis in range(2))
    with np.errstate(invalid="ignore"):
        lengths = np.hypot(*crs_tools.ground_steps(x, y, crs))
    return np.nan_to_num(np.abs(lengths / metres - 1).max(axis=0), nan=np.inf)


def in_true_size(polygons: Array, source: str, target: str) -> Array:
    """Convert polygons to a projected CRS, and refuse if it gives any of them a wrong size."""
    polygons = crs_tools.reproject(polygons, source, target)
    corners = shapely.bounds(polygons)[:, :2]
    allowed = CHOSEN_SCALE if crs_tools.same(source, target) else TRUE_SCALE
    if scale_errors(corners, target, crs_tools.metres_in_unit(target)).max() > allowed:
        raise InputError(
            f"The buildings lie too far apart for one flat CRS: in {crs_tools.describe(target)}, "
            f"some would be over {allowed:.0%} too long or too short. Write one region at a time, "
            "save them in a projected CRS that suits them all, or use .gpkg or .kmz."
        )
    return polygons


def metric_code(crs: str, shape: shapely.Geometry) -> int:
    """Return the CRS's EPSG code if its unit is a true metre there, or else the UTM zone's."""
    x, y = shapely.get_coordinates(shape)[0]
    flat = crs_tools.parse(crs).to_2d()
    flat = flat.sub_crs_list[0] if flat.is_compound else flat
    if flat.is_projected and (code := flat.to_epsg()) and code != 3857:
        steps = crs_tools.ground_steps(x + np.array([0, 1, 0]), y + np.array([0, 0, 1]), crs)
        if np.abs(np.hypot(*steps) - 1).max() < TRUE_SCALE and np.linalg.det(steps) > 0:
            return code
    return int(utm_codes(np.array([[x, y]]), crs)[0])


def utm_codes(points: Array, crs: str | None) -> Array:
    """Return the EPSG code of each point's UTM zone."""
    longitudes, latitudes = crs_tools.convert(points[:, 0], points[:, 1], crs, crs_tools.WGS84)
    return np.where(latitudes >= 0, 32601, 32701) + ((longitudes + 180) % 360 // 6).astype(int)
