"""What the drawing and 3D formats share: a CRS in metres, and each building's base and height."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch
from bldgx.reading import crs as crs_tools

LOWEST_BLOCK = 0.1  # metres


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
        grounds[~known] = levels[shapely.STRtree(levelled).nearest(polygons[~known])]
        # Registers store an unknown height as 0, or as a fill value such as -9999.
        heights[(heights == 0) | (heights < -50)] = np.nan
        yield Blocks(polygons, table, grounds, np.maximum(heights, LOWEST_BLOCK))


def rows_of(blocks: Blocks) -> list[dict[str, object]]:
    """Return each block's attributes, with None for a number that is not finite."""
    rows = blocks.attributes.to_pylist() or [{} for _ in blocks.polygons]
    return [
        {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]


def _numbers(table: pyarrow.Table, name: str, count: int) -> Array:
    is_number = name in table.column_names and str(table[name].type).startswith(
        ("double", "float", "int")
    )
    return np.array(table[name].to_pylist(), float) if is_number else np.full(count, np.nan)


def metric_code(crs: str, shape: shapely.Geometry) -> int:
    """Return the CRS's EPSG code if its unit is a true metre there, or else the UTM zone's."""
    x, y = shapely.get_coordinates(shape)[0]
    flat = crs_tools.parse(crs).to_2d()
    flat = flat.sub_crs_list[0] if flat.is_compound else flat
    if flat.is_projected and (code := flat.to_epsg()) and code != 3857:
        steps = crs_tools.ground_steps(x + np.array([0, 1, 0]), y + np.array([0, 0, 1]), crs)
        if np.abs(np.hypot(*steps) - 1).max() < 0.01 and np.linalg.det(steps) > 0:
            return code
    (longitude,), (latitude,) = crs_tools.convert(
        np.array([x]), np.array([y]), crs, crs_tools.WGS84
    )
    return (32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)
