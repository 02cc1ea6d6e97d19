"""The cells that a sample is drawn from: a grid over the imagery or over an area."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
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
from bldgx.counting.census import Census, converted, metric_crs, squares
from bldgx.counting.loads import UNSEEN, Loads
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.review.backdrop import open_backdrop
from bldgx.settings import Reading

_COVERAGE_PIXELS = 16e6
_BLOCK = 2048
# Unless a size is given, a drawn cell holds about this many found buildings. Smaller cells need
# fewer dots for the same interval, but more of their houses stand on a border.
_IN_A_CELL = 6
# A gap in a dense town may be a quarter that was missed, so a cell has this share of the mean load.
_LEAST_LOAD = 0.75
_SIZES = 10, 500  # metres
# A small area is still cut into this many cells.
_FEWEST_IN_AREA = 30
# A strip of a cell that is narrower than this many metres comes from rounding.
_HAIRLINE = 0.05


class Region(NamedTuple):
    """An area with a grid of its own. ``area`` is in ``crs``, whose unit is ``unit`` metres."""

    crs: str | None
    area: shapely.Geometry
    unit: float


class _Contents(NamedTuple):
    """A region's buildings and the points of their loads, in metres, and those points' houses."""

    found: Array
    roofs: Array
    houses: Array


class Frame(NamedTuple):
    """Each cell's column and row, its load, its buildings and its region."""

    cells: Array
    loads: Array
    found: Array
    region_of: Array
    regions: list[Region]
    size: float

    @property
    def crs(self) -> str | None:
        return self.regions[0].crs if len(self.regions) == 1 else crs_tools.WGS84

    def shapes(self, indices: Array) -> Array:
        """Return the part of each of these cells that lies in the area, in ``crs``."""
        shapes = np.full(len(indices), None)
        for number, (crs, area, unit) in enumerate(self.regions):
            is_here, side = self.region_of[indices] == number, self.size / unit
            cut = repair(planes.cut_to(squares(self.cells[indices[is_here]], side), area))
            shapes[is_here] = cut if crs == self.crs else planes.in_degrees(cut, crs)
        return shapes

    def index_of(self, shapes: Array, crs: str | None) -> Array:
        """Return the index of each of the cells that were drawn earlier, or -1 if it is none."""
        points = shapely.get_coordinates(shapely.point_on_surface(shapes))
        indices = np.full(len(shapes), -1)
        for number, region in enumerate(self.regions):
            (here,) = np.nonzero(self.region_of == number)
            inside, placed = _within(region, points, crs)
            index = _locate(self.cells[here], placed, self.size)
            indices[inside[index >= 0]] = here[index[index >= 0]]
        return indices


def sampled_area(census: Census, given: Polygons | None) -> Polygons | None:
    """Return the area that was given, as far as the buildings were looked for in it."""
    layer, seen = census.layer, census.seen_area()
    if seen is None:
        return given
    if given is None:
        return Polygons("the area that was seen", np.array([seen]), layer.crs)
    within = shapely.union_all(repair(crs_tools.reproject(given.geometries, given.crs, layer.crs)))
    shared = repair(np.array([within & seen]))
    if not shapely.area(shared).sum() > 0:
        raise InputError(f"{given.name} misses {layer.name}; check that both have the right CRS.")
    return replace(given, geometries=shared, crs=layer.crs)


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


def lay_cells(area: Array, crs: str | None, size: float | None, census: Census) -> Frame:
    """Lay squares of ``size`` metres, or of one that suits, over polygons that are in ``crs``."""
    regions, loads = _regions(area, crs), Loads.of(census)
    contents = []
    for region in regions:
        inside, roofs = _within(region, loads.points, census.layer.crs)
        found = _within(region, census.points, census.layer.crs)[1]
        contents.append(_Contents(found, roofs, loads.houses[inside]))
    size = size or _suitable_size(regions, contents)
    if _spanned_cells(regions, size) > limits.FRAME_CELLS:
        raise InputError(
            f"The area has over {limits.FRAME_CELLS:,} cells; give a larger --size, or a smaller "
            "--aoi."
        )
    grids = [_grid(*pair, size) for pair in zip(regions, contents, strict=True)]
    cells, cell_loads, found = map(np.concatenate, zip(*grids, strict=True))
    if len(cells):
        cell_loads = np.maximum(cell_loads, _LEAST_LOAD * cell_loads.mean())
    region_of = np.arange(len(grids)).repeat([len(grid[0]) for grid in grids])
    return Frame(cells, cell_loads, found, region_of, regions, size)


def _suitable_size(regions: list[Region], contents: list[_Contents]) -> float:
    """Return the side, in whole metres, at which a drawn cell holds enough buildings."""
    area = sum(region.area.area * region.unit**2 for region in regions)

    def is_enough(size: int) -> bool:
        work, load = 0.0, UNSEEN * area / size**2
        for found, roofs, houses in contents:
            places = np.floor(np.vstack([found, roofs]) / size).astype(int) @ [2**32, 1]
            keys, cell = np.unique(places, return_inverse=True)
            loads = np.bincount(cell[len(found) :], houses, len(keys)) + UNSEEN
            work, load = work + loads[cell[: len(found)]].sum(), load + houses.sum()
        return bool(work >= _IN_A_CELL * load)

    largest = int(np.clip(np.sqrt(area / _FEWEST_IN_AREA), *_SIZES))
    size = _SIZES[0] + bisect_left(range(_SIZES[0], largest), True, key=is_enough)
    while _spanned_cells(regions, size) > limits.FRAME_CELLS and size < 5000:
        size *= 2
    return float(size)


def _within(region: Region, points: Array, crs: str | None) -> tuple[Array, Array]:
    """Return the indices of the points in a region, and their places on its plane in metres."""
    shapely.prepare(region.area)
    placed = converted(points, crs, region.crs)
    (inside,) = np.nonzero(shapely.intersects_xy(region.area, placed))
    return inside, placed[inside] * region.unit


def _locate(cells: Array, points: Array, size: float) -> Array:
    """Return the index of each point's cell, or -1. The cells are sorted by column and row."""
    keys, wanted = cells @ [1, 1j], np.floor(points / size) @ [1, 1j]
    index = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, np.nan)[index] == wanted, index, -1)


def _spans(region: Region, size: float) -> Array:
    """Return the first and last column and row of each part of a region."""
    return np.floor(shapely.bounds(shapely.get_parts(region.area)) * region.unit / size).astype(int)


def _spanned_cells(regions: list[Region], size: float) -> float:
    west, south, east, north = np.concatenate([_spans(region, size) for region in regions]).T
    return float(((east - west + 1.0) * (north - south + 1.0)).sum())


def _regions(area: Array, crs: str | None) -> list[Region]:
    """The whole area if one flat map is true all over it, and else its part in each UTM zone."""
    plane = metric_crs(crs, area[0])
    if planes.is_true_at(shapely.get_coordinates(area), crs, plane):
        whole = shapely.union_all(repair(crs_tools.reproject(area, crs, plane)))
        return [Region(plane, whole, crs_tools.metres_in_unit(plane))]
    degrees = crs_tools.reproject(area, crs, crs_tools.WGS84)
    # In degrees, an area that spans half the world is meant as it is drawn.
    if not (crs_tools.parse(crs).is_geographic and shapely.total_bounds(area)[2] <= 180):
        degrees = crs_tools.cut_at_antimeridian(degrees)
    whole, codes = shapely.union_all(repair(degrees)), [*range(32601, 32661), *range(32701, 32761)]
    parts = repair(shapely.intersection(list(map(planes.zone_in_degrees, codes)), whole))
    return [
        Region(f"EPSG:{code}", planes.on_zone(part, code), 1.0)
        for code, part in zip(codes, parts, strict=True)
        if shapely.area(part) > 0
    ]


def _grid(region: Region, contents: _Contents, size: float) -> tuple[Array, Array, Array]:
    """Return the cells that reach into the region, their loads and their buildings."""
    area, side = region.area, size / region.unit
    blocks = [
        np.mgrid[west : east + 1, south : north + 1].reshape(2, -1).T
        for west, south, east, north in _spans(region, size)
    ]
    cells = np.unique(np.concatenate(blocks), axis=0)
    shares = np.ones(len(cells))
    for start in range(0, len(cells), 100_000):
        boxes = squares(cells[start : start + 100_000], side)
        covered = shares[start : start + 100_000]
        covered[:] = shapely.contains(area, boxes)
        cut = (covered == 0) & shapely.intersects(area, boxes)
        covered[cut] = shapely.area(shapely.intersection(boxes[cut], area)) / side**2
    found, loads = (
        np.bincount(_locate(cells, points, size) + 1, weights, len(cells) + 1)[1:]
        for points, weights in ((contents.found, None), (contents.roofs, contents.houses))
    )
    is_kept = (shares * size > _HAIRLINE) | (found > 0)
    # A sliver counts like a whole cell. With a chance by area, one house in it would weigh as many.
    return cells[is_kept], loads[is_kept] + UNSEEN, found[is_kept]
