"""The cells that a sample is drawn from: a grid over the imagery or over an area."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from affine import Affine
from rasterio import features

from bldgx.core import limits
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location
from bldgx.counting import planes
from bldgx.counting.census import Census, metric_crs, squares
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.review.backdrop import open_backdrop
from bldgx.settings import Reading

_COVERAGE_PIXELS = 16e6
_BLOCK = 2048


class Region(NamedTuple):
    """An area with a grid of its own. ``area`` and the cells' ``side`` are in ``crs``."""

    crs: str | None
    area: shapely.Geometry
    side: float


class Frame(NamedTuple):
    """Each cell's column and row, its share within the area, its buildings and its region."""

    cells: Array
    shares: Array
    found: Array
    region_of: Array
    regions: list[Region]

    @property
    def crs(self) -> str | None:
        return self.regions[0].crs if len(self.regions) == 1 else crs_tools.WGS84

    def shapes(self, indices: Array) -> Array:
        """Return the part of each of these cells that lies in the area, in ``crs``."""
        shapes = np.full(len(indices), None)
        for number, (crs, area, side) in enumerate(self.regions):
            is_here = self.region_of[indices] == number
            cut = repair(planes.cut_to(squares(self.cells[indices[is_here]], side), area))
            shapes[is_here] = cut if crs == self.crs else planes.in_degrees(cut, crs)
        return shapes


def imagery_area(images: Sequence[Location], reading: Reading, feedback: Feedback) -> Polygons:
    """Return where a scene has data, from a reduced copy of it."""
    scene, parts = open_backdrop(images, reading, _COVERAGE_PIXELS), []
    feedback.account(*scene.accounts("image"))
    for cell in sorted({cell for box in scene.layer.boxes for cell in box.cells(_BLOCK)}):
        box = scene.grid.box.cell(*cell, _BLOCK) & scene.grid.box
        if (patch := scene.read(box)) is not None:
            # A building that the edge of the imagery cuts must still lie in the area.
            valid = cv2.dilate(patch.valid.view(np.uint8), np.ones((3, 3), np.uint8))
            shapes = features.shapes(
                valid, valid > 0, transform=Affine.translation(box.left, box.top)
            )
            parts += [shapely.geometry.shape(shape) for shape, _ in shapes]
    if not parts:
        raise InputError(f"{scene.name} holds no imagery; check the file.")
    area = shapely.union_all(parts).simplify(0.7)
    return Polygons(
        scene.name, scene.grid.to_map(np.array([area.segmentize(area.length / 64)])), scene.grid.crs
    )


def lay_cells(area: Array, crs: str | None, size: float, census: Census) -> Frame:
    """Lay squares of ``size`` metres over polygons that are in ``crs``."""
    regions = _regions(area, crs, size)
    spans = [
        np.floor(shapely.bounds(shapely.get_parts(region.area)) / region.side).astype(int)
        for region in regions
    ]
    west, south, east, north = np.concatenate(spans).T
    if ((east - west + 1.0) * (north - south + 1.0)).sum() > limits.FRAME_CELLS:
        raise InputError(
            f"The area has over {limits.FRAME_CELLS:,} cells; give a larger --size, or a smaller "
            "--aoi."
        )
    grids = [_grid(*pair, census) for pair in zip(regions, spans, strict=True)]
    cells, shares, found = map(np.concatenate, zip(*grids, strict=True))
    region_of = np.arange(len(grids)).repeat([len(grid[0]) for grid in grids])
    return Frame(cells, shares, found, region_of, regions)


def _regions(area: Array, crs: str | None, size: float) -> list[Region]:
    """The whole area if one flat map is true all over it, and else its part in each UTM zone."""
    plane = metric_crs(crs, area[0])
    if planes.is_true_at(shapely.get_coordinates(area), crs, plane):
        whole = shapely.union_all(repair(crs_tools.reproject(area, crs, plane)))
        return [Region(plane, whole, size / crs_tools.metres_in_unit(plane))]
    degrees = crs_tools.reproject(area, crs, crs_tools.WGS84)
    # In degrees, an area that spans half the world is meant as it is drawn.
    if not (crs_tools.parse(crs).is_geographic and shapely.total_bounds(area)[2] <= 180):
        degrees = crs_tools.cut_at_antimeridian(degrees)
    whole, codes = shapely.union_all(repair(degrees)), [*range(32601, 32661), *range(32701, 32761)]
    parts = repair(shapely.intersection(list(map(planes.zone_in_degrees, codes)), whole))
    return [
        Region(f"EPSG:{code}", planes.on_zone(part, code), size)
        for code, part in zip(codes, parts, strict=True)
        if shapely.area(part) > 0
    ]


def _grid(region: Region, spans: Array, census: Census) -> tuple[Array, Array, Array]:
    crs, area, size = region
    blocks = [
        np.mgrid[west : east + 1, south : north + 1].reshape(2, -1).T
        for west, south, east, north in spans
    ]
    cells = np.unique(np.concatenate(blocks), axis=0)
    shapely.prepare(area)
    shares = np.ones(len(cells))
    for start in range(0, len(cells), 100_000):
        boxes, covered = (
            squares(cells[start : start + 100_000], size),
            shares[start : start + 100_000],
        )
        covered[:] = shapely.contains(area, boxes)
        cut = (covered == 0) & shapely.intersects(area, boxes)
        covered[cut] = shapely.area(shapely.intersection(boxes[cut], area)) / size**2
    cells, shares = cells[shares > 0], shares[shares > 0]
    points = census.points_in(crs)
    places = np.floor(points[shapely.intersects_xy(area, points)] / size).astype(int)
    # Both lists are sorted by column and then by row, which one complex number keeps.
    index = np.searchsorted(cells @ [1, 1j], places @ [1, 1j]).clip(max=len(cells) - 1)
    return cells, shares, np.bincount(index, minlength=len(cells))
