"""The statement's map: the imagery, the buildings, the zones and the checked cells."""

import base64
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import RASTER_SUFFIXES, Location, VectorSource, is_location, suffix
from bldgx.core.privacy import file_name
from bldgx.counting.census import Census, metric_crs
from bldgx.counting.checked_sample import Tally
from bldgx.counting.planes import is_true_at
from bldgx.counting.zones import Zones
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import apply, box_around
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.review.backdrop import encode, open_backdrop, paint_outlines
from bldgx.settings import Reading
from bldgx.writing.blocks import CHOSEN_SCALE

_MAP_SIDE = 1100
_MOST_OUTLINES = 30_000
_PAPER = 250
_FOOT = 40  # pixels below the buildings, for the scale
# More imagery than this takes minutes to read, so it is shown only if it is asked for.
_MOST_BYTES_UNASKED = 2e9


class Imagery(NamedTuple):
    """The ``images`` that were given. Without any, they are looked for near the ``buildings``."""

    images: Sequence[Location]
    reading: Reading
    buildings: VectorSource


class Map(NamedTuple):
    """``places`` has each zone's middle as shares of the width and height, or NaN if it is off."""

    address: str
    width: int
    height: int
    has_imagery: bool
    places: Array


class _View(NamedTuple):
    """A rectangle of ``crs`` with north up, at ``scale`` pixels for each unit."""

    crs: str | None
    north_west: Array
    scale: float
    shape: tuple[int, int]

    def to_pixels(self, points: Array) -> Array:
        return np.asarray((points - self.north_west) * (self.scale, -self.scale))

    def to_map(self, pixels: Array) -> Array:
        return np.asarray(pixels / (self.scale, -self.scale) + self.north_west)

    def placed(self, shapes: Array, crs: str | None) -> Array:
        return np.asarray(
            shapely.transform(crs_tools.reproject(shapes, crs, self.crs), self.to_pixels)
        )

    @property
    def frame(self) -> shapely.Polygon:
        return shapely.box(0, 0, *self.shape[::-1])


def draw_map(
    census: Census, zones: Zones | None, checked: Tally | None, imagery: Imagery, feedback: Feedback
) -> Map | None:
    """Return None if there is no building to show."""
    if not len(census.rows):
        return None
    layer, view = census.layer, _view(census, checked)
    photo = _photo(view, census, imagery, feedback)
    picture = np.full((*view.shape, 3), _PAPER, np.uint8) if photo is None else photo
    columns, rows = view.to_pixels(census.points_in(view.crs)).astype(int).T
    picture[rows, columns] = 70 if photo is None else (255, 214, 0)
    if len(rows) <= _MOST_OUTLINES:
        outlines = view.placed(layer.shapes(census.rows), layer.crs)
        (_fill if photo is None else paint_outlines)(picture, outlines)
    places = np.empty((0, 2))
    if zones is not None and len(zones.shapes) <= _MOST_OUTLINES:
        borders = view.placed(zones.shapes, zones.crs)
        if zones.name is not None:
            paint_outlines(picture, borders, (255, 255, 255), 5)
            middles = shapely.point_on_surface(shapely.intersection(repair(borders), view.frame))
            places = shapely.bounds(middles)[:, :2] / view.shape[::-1]
        paint_outlines(picture, borders, (0, 114, 178), 1 if zones.name is None else 3)
    if checked is not None:
        paint_outlines(picture, view.placed(checked.cells, checked.crs), (255, 64, 255), 3)
    # No scale holds all over a map of several continents.
    if is_true_at(census.points, layer.crs, view.crs, CHOSEN_SCALE):
        _paint_scale(picture, view.scale / crs_tools.metres_in_unit(view.crs))
    kind, ending = ("png", ".png") if photo is None else ("jpeg", ".jpg")
    address = f"data:image/{kind};base64,{base64.b64encode(encode(picture, ending, 85)).decode()}"
    return Map(address, view.shape[1], view.shape[0], photo is not None, places)


def _view(census: Census, checked: Tally | None) -> _View:
    source = census.layer.crs
    crs = metric_crs(source, shapely.Point(census.points[0]))
    if not is_true_at(census.points, source, crs):
        # The mean of unit vectors is the middle on either side of the antimeridian.
        longitudes, latitudes = census.points_in(crs_tools.WGS84).T
        middle = np.angle(np.exp(1j * np.radians(longitudes)).sum(), deg=True)
        crs = crs_tools.centred_on(middle, latitudes.mean(), crs_tools.WGS84)
    points = census.points_in(crs)
    if checked is not None:
        corners = shapely.get_coordinates(crs_tools.reproject(checked.cells, checked.crs, crs))
        points = np.vstack([points, corners])
    margin = 10 / crs_tools.metres_in_unit(crs) + 0.03 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    scale = _MAP_SIDE / (high - low).max()
    width, height = np.ceil((high - low) * scale).astype(int).tolist()
    return _View(crs, np.array([low[0], high[1]]), scale, (height + _FOOT, width))


def _photo(view: _View, census: Census, imagery: Imagery, feedback: Feedback) -> Array | None:
    """Imagery that was not asked for is left out if it cannot be shown."""
    try:
        if images := imagery.images or _sources_nearby(census, imagery.buildings):
            return _warped(view, images, imagery.reading, feedback)
    except InputError:
        if imagery.images:
            raise
    feedback.say("The statement's map has no imagery; give it with --image.")
    return None


def _sources_nearby(census: Census, buildings: VectorSource) -> list[Path]:
    """Return the files that the field ``source`` names, if one folder has them all.

    They are looked for beside the buildings and in the working folder, and then one folder down.
    Only a file's name is followed, so a layer cannot make bldgx fetch an address.
    """
    table = census.layer.attributes
    values = table["source"].drop_null().unique() if "source" in table.column_names else []
    names = sorted({file_name(str(value)) for value in values})
    if not names or not all(suffix(name) in RASTER_SUFFIXES for name in names):
        return []
    folders = [Path(buildings).parent, Path()] if is_location(buildings) else [Path()]
    folders += [below for folder in folders for below in sorted(folder.glob("[!.]*/"))]
    for folder in folders:
        if all(os.path.isfile(folder / name) for name in names):
            paths = [folder / name for name in names]
            return paths if sum(map(os.path.getsize, paths)) <= _MOST_BYTES_UNASKED else []
    return []


def _warped(view: _View, images: Sequence[Location], reading: Reading, feedback: Feedback) -> Array:
    """Return the imagery in the view's pixels. It is read at no finer a size than those."""
    outline = shapely.transform(view.frame.segmentize(_MAP_SIDE / 16), view.to_map)
    area = Polygons("the map", np.array([outline]), view.crs)
    scene = open_backdrop(images, reading, math.inf, area=area)
    west, north, east, south = scene.grid.to_pixels(area.geometries, view.crs)[0].bounds
    if (shrink := max(east - west, south - north) / _MAP_SIDE) > 1:
        scene = open_backdrop(images, reading, math.inf, max(scene.grid.box.shape) / shrink, area)
    columns, rows = _pixels_in(scene, view)
    patch = None
    if np.isfinite(columns + rows).all():
        box = box_around(columns.min(), rows.min(), columns.max(), rows.max()) & scene.grid.box
        patch = scene.read(box) if box.area else None
    if patch is None:
        raise InputError(
            f"{scene.name} misses the buildings; check that they belong together, and their CRS."
        )
    feedback.account(*scene.accounts("image"))
    patch.bands[~patch.valid] = _PAPER
    maps = ((columns - box.left - 0.5).astype("float32"), (rows - box.top - 0.5).astype("float32"))
    return cv2.remap(patch.bands, *maps, cv2.INTER_LINEAR, borderValue=(_PAPER,) * 3)


def _pixels_in(scene: Scene, view: _View) -> tuple[Array, Array]:
    """Return the scene's column and row at the middle of each of the view's pixels."""
    pixels = np.indices(view.shape)[::-1].reshape(2, -1).T + 0.5
    x, y = view.to_map(pixels).T
    columns, rows = apply(~scene.grid.transform, *crs_tools.convert(x, y, view.crs, scene.grid.crs))
    return columns.reshape(view.shape), rows.reshape(view.shape)


def _fill(picture: Array, outlines: Array) -> None:
    for polygon in shapely.get_parts(outlines):
        rings = [
            np.rint(shapely.get_coordinates(ring) * 16 - 8).astype(np.int32)
            for ring in shapely.get_rings(polygon)
        ]
        cv2.fillPoly(picture, rings, (90, 90, 90), cv2.LINE_AA, 4)


def _paint_scale(picture: Array, scale: float) -> None:
    """``scale`` is in pixels for each metre."""
    metres, bottom = 10 ** int(np.log10(picture.shape[1] / scale / 3)), len(picture) - 8
    picture[-_FOOT:], end = _PAPER, 14 + round(metres * scale)
    cv2.line(picture, (14, bottom - 8), (end, bottom - 8), (0, 0, 0), 4)
    font = cv2.FONT_HERSHEY_SIMPLEX
    cv2.putText(picture, f"{metres:,} m", (end + 10, bottom), font, 0.9, (0, 0, 0), 2, cv2.LINE_AA)
