"""Measures the heights of polygons from any source in a height model."""

from functools import reduce
from operator import or_

import numpy as np
import shapely

from bldgx.core.arrays import Array, by_cell
from bldgx.core.box import Box
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.errors import InputError
from bldgx.footprints.heights import height_fields, measure_heights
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
        with self._feedback.bar("measuring heights", len(cells), " cells") as bar:
            for members in cells.values():
                cell_rows = rows[is_near][members]
                shapes = grid.to_pixels(layer.shapes(cell_rows), layer.crs)
                boxes = [
                    box_around(*bounds).grown(1) & grid.box for bounds in shapely.bounds(shapes)
                ]
                wanted = [
                    n for n, box in enumerate(boxes) if box.area and max(box.shape) < _LONGEST_SIDE
                ]
                if wanted:
                    whole = reduce(or_, (boxes[n] for n in wanted))
                    above, ground = self._height.read(whole)
                    planes = ProbabilityMap.unseen(whole)._replace(height=above, ground=ground)
                for n in wanted:
                    inside = Shapes(shapes[[n]]).burn(boxes[n])
                    if inside.sum() > max(shapes[n].area / 4, 0):
                        roof = measure_heights(
                            planes.cut(boxes[n]), inside, 1, Box(0, 0, *inside.shape)
                        )
                        row = cell_rows[n]
                        result[row] = np.array(height_fields(roof, areas[row]), float)
                bar.update()
        return result
