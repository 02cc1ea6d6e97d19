"""The cells that a sample is drawn from: a grid over the imagery or over an area."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from affine import Affine
from rasterio import features

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location
from bldgx.counting.census import Census, squares
from bldgx.errors import InputError
from bldgx.reading.vectors.polygons import Polygons
from bldgx.review.backdrop import open_backdrop
from bldgx.settings import Reading

_MOST_CELLS = 4_000_000
_COVERAGE_PIXELS = 16e6
_BLOCK = 2048


class Frame(NamedTuple):
    """Each cell's column and row, the share of it that lies in the area, and its buildings."""

    cells: Array
    shares: Array
    found: Array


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


def lay_cells(area: shapely.Geometry, crs: str | None, size: float, census: Census) -> Frame:
    """``area`` and ``size`` are in ``crs``."""
    spans = np.floor(shapely.bounds(shapely.get_parts(area)) / size).astype(int)
    if np.prod(spans[:, 2:] - spans[:, :2] + 1.0, axis=1).sum() > _MOST_CELLS:
        raise InputError(
            f"The area has over {_MOST_CELLS:,} cells; give a larger --size, or a smaller --aoi."
        )
    blocks = [
        np.mgrid[west : east + 1, south : north + 1].reshape(2, -1).T
        for west, south, east, north in spans
    ]
    cells = np.unique(np.concatenate(blocks), axis=0)
    shapely.prepare(area)
    shares = np.ones(len(cells))
    for start in range(0, len(cells), 100_000):
        boxes, own = squares(cells[start : start + 100_000], size), shares[start : start + 100_000]
        own[:] = shapely.contains(area, boxes)
        cut = (own == 0) & shapely.intersects(area, boxes)
        own[cut] = shapely.area(shapely.intersection(boxes[cut], area)) / size**2
    cells, shares = cells[shares > 0], shares[shares > 0]
    points = census.points_in(crs)
    places = np.floor(points[shapely.intersects_xy(area, points)] / size).astype(int)
    # Both lists are sorted by column and then by row, which one complex number keeps.
    index = np.searchsorted(cells @ [1, 1j], places @ [1, 1j]).clip(max=len(cells) - 1)
    return Frame(cells, shares, np.bincount(index, minlength=len(cells)))
