"""Measures the heights of polygons from any source in a height model."""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import count
from operator import or_

import numpy as np
import shapely

from bldgx.core.arrays import Array, by_cell
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.errors import InputError
from bldgx.footprints.heights import RoofHeights, height_fields, measure_heights
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.reading import placement
from bldgx.reading.grid import box_around
from bldgx.reading.height.above_ground import Height
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.mosaic import group_by_grid
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.polygons import meets
from bldgx.reading.vectors.shapes import Shapes, extent_of
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.settings import Reading

_CELL = 1024
# A polygon that spans more pixels than this is no building, and gets no height.
_LONGEST_SIDE = 8192


class PolygonHeights:
    """Reads the heights a cell at a time. Use it within a reading session."""

    def __init__(self, layer: StoredLayer, reading: Reading, feedback: Feedback) -> None:
        top = reading.ndsm or reading.dsm
        assert top is not None
        rasters = [Raster(path) for path in find_rasters(as_locations(top))]
        native, warnings = placement.native_grid(
            group_by_grid(rasters), reading.gsd, USUAL_PIXEL_SIZE
        )
        # Coarse heights are interpolated, so that a small roof still has pixels of its own.
        self._grid = grid = native.upright().resampled(np.clip(native.mean_pixel_size, 0.2, 0.5))
        sample = layer.sample()
        if len(sample.geometries) and not meets(sample, extent_of(grid)):
            raise InputError(
                f"{layer.name} misses {rasters[0].name}; check that both have the right CRS."
            )
        self._height = Height(reading, native, grid, [grid.locate(sheet.grid) for sheet in rasters])
        self.fields, self.files = (
            self._height.fields,
            [file for raster in self._height.rasters for file in raster.files],
        )
        self._feedback = feedback
        feedback.warn(*warnings, *self._height.warnings)
        feedback.account(*self._height.accounts)

    def measure(self, layer: StoredLayer, areas: Array) -> Array:
        """Return a row of ``HEIGHT_FIELDS`` for each feature, with NaN where it is unknown."""
        grid, rows = self._grid, np.flatnonzero(areas > 0)
        with np.errstate(invalid="ignore"):
            corners = shapely.get_coordinates(
                grid.to_pixels(shapely.points(layer.bounds[rows, :2]), layer.crs)
            )
        is_near = (
            np.abs(corners - np.array([grid.width, grid.height]) / 2)
            < np.array([grid.width, grid.height]) / 2 + _LONGEST_SIDE
        ).all(axis=1)
        result, cells = (
            np.full((len(layer), len(HEIGHT_FIELDS)), np.nan),
            by_cell(corners[is_near], _CELL),
        )
        rows = rows[is_near]
        with self._feedback.bar("measuring heights", len(cells), " cells") as bar:
            for members in cells.values():
                cell_rows = rows[members]
                shapes = grid.to_pixels(layer.shapes(cell_rows), layer.crs)
                for n, roof in self._roofs(shapes):
                    result[cell_rows[n]] = height_fields(roof, areas[cell_rows[n]])
                bar.update()
        return result

    def _roofs(self, shapes: Array) -> Iterator[tuple[int, RoofHeights | None]]:
        """Yield the index and the heights of each shape, in pixels, that lies on the grid."""
        boxes = {
            n: box
            for n, bounds in enumerate(shapely.bounds(shapes).tolist())
            if (box := box_around(*bounds).grown(1) & self._grid.box).area
            if max(box.shape) < _LONGEST_SIDE
        }
        if not boxes:
            return
        whole = reduce(or_, boxes.values())
        above, ground = self._height.read(whole)
        planes = ProbabilityMap.unseen(whole)._replace(height=above, ground=ground)
        areas = shapely.area(shapes).tolist()
        for members in _apart(shapes, list(boxes)):
            around = reduce(or_, (boxes[n] for n in members))
            labels, under = Shapes(shapes[members]).burn(around), planes.cut(around)
            for label, n in enumerate(members, 1):
                if np.count_nonzero(labels[boxes[n].within(around)] == label) > areas[n] / 4:
                    box = boxes[n].moved(-around.top, -around.left)
                    yield n, measure_heights(under, labels, label, box)


def _apart(shapes: Array, indices: list[int]) -> list[list[int]]:
    """Sort indices into a few sets, within which no two shapes can take the same pixel."""
    tree, set_of = shapely.STRtree(shapes), np.full(len(shapes), -1)
    sets: defaultdict[int, list[int]] = defaultdict(list)
    for n in indices:
        taken = set(set_of[tree.query(shapes[n])].tolist())
        set_of[n] = free = next(number for number in count() if number not in taken)
        sets[free].append(n)
    return list(sets.values())
