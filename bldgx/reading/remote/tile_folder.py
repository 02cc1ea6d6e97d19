"""A local folder of z/x/y map tiles in Web Mercator, read as one sheet of a scene."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.levels import Level, Place, mercator_level
from bldgx.reading.remote.ogc import crs_name
from bldgx.reading.remote.placeholders import fills_a_hole
from bldgx.reading.remote.tiles import decode, enlarged
from bldgx.reading.remote.web_map import WebMap
from bldgx.reading.remote.zoom import (
    COARSEST,
    COARSEST_FILLING,
    Choice,
    filling_warning,
    fine_enough,
    index_of_zoom,
    step_down_warning,
)
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

_TILE_NAME = re.compile(r"(?i)(\d+)(?:@\dx)?\.(?:png|jpe?g|webp)")
_WORLD_FILES = (".pgw", ".pngw", ".jgw", ".jpgw", ".wld")
_DEEPEST = 30
# Each order is tested on up to this many pairs of map tiles. The usual one is left if the edges
# then differ this many times less, and by this many grey levels less.
_SEAMS = 16
_CLEARLY = 2
# Up to this many holes in the chosen level are tested for imagery at a coarser one.
_HOLES = 64

Listing = dict[Place, str]
"""The path of each map tile of one level."""


class _Order(NamedTuple):
    """How a folder's names differ from ``ZOOM/COLUMN/ROW`` with rows counted from the north."""

    row_first: bool
    from_south: bool

    def applied(self, zoom: int, listing: Listing) -> Listing:
        places = (place[::-1] if self.row_first else place for place in listing)
        return {
            (2**zoom - 1 - row if self.from_south else row, column): file
            for (row, column), file in zip(places, listing.values(), strict=True)
        }


_SCHEMES = {
    "xyz": _Order(row_first=False, from_south=False),
    "tms": _Order(row_first=False, from_south=True),
    "zyx": _Order(row_first=True, from_south=False),
    "zyx-tms": _Order(row_first=True, from_south=True),
}


def is_tile_folder(path: Path) -> bool:
    """Return whether a folder holds images named ``ZOOM/COLUMN/ROW``.

    Numbered images with world files are sheets that have a georeference of their own.
    """
    with suppress(OSError):
        for zoom in _zooms(path):
            for (row, column), file in islice(_tiles(path, zoom), 1):
                is_placed = any(Path(file).with_suffix(end).exists() for end in _WORLD_FILES)
                # A pyramid in degrees has twice as many columns. It is refused by name later.
                return not is_placed and row < 2**zoom and column < 2 ** (zoom + 1)
    return False


class TileFolder(WebMap):
    """The map tiles of one level of a folder: all of them, or those around ``area``.

    ``damaged`` names the files that were met so far and left out because of ``--skip-bad``.
    """

    is_remote = False

    def __init__(
        self, location: str, area: Polygons | None, pixel_size: float, reading: Reading
    ) -> None:
        self.location = self.name = location
        self._folder, self._skip_bad = Path(location).absolute(), reading.skip_bad
        self.damaged: set[str] = set()
        try:
            files = {zoom: dict(_tiles(self._folder, zoom)) for zoom in _zooms(self._folder)}
        except OSError as error:
            raise InputError(
                f"{location} cannot be read ({error.strerror}); check its permissions."
            ) from error
        files = {zoom: listing for zoom, listing in files.items() if listing}
        if not files:
            raise InputError(
                f"{location} holds no tiles named ZOOM/COLUMN/ROW.png; check the path."
            )
        order, warnings = self._order(files)
        files = {zoom: order.applied(zoom, listing) for zoom, listing in files.items()}
        levels = [self._level(zoom, listing) for zoom, listing in files.items()]
        if reading.zoom is not None:
            index = index_of_zoom(levels, reading.zoom, location)
            levels = levels[index : index + 1]
        centre = _centre(levels[0], files[levels[0].zoom or 0])
        sizes = [level.pixel_size(centre) for level in levels]
        first = wanted = fine_enough(sizes, pixel_size)
        if area is not None and crs_tools.is_on_earth(area.crs):
            files = {
                level.zoom or 0: _around(files[level.zoom or 0], level, area) for level in levels
            }
            # A folder may hold its finest levels for only a part of its extent.
            usable = [
                index
                for index, level in enumerate(levels)
                if files[level.zoom or 0] and (index <= wanted or sizes[index] <= COARSEST)
            ]
            if not usable:
                raise InputError(f"{location} has no tiles in the area; check --aoi and --zoom.")
            first = min(usable, key=lambda index: (index > wanted, abs(index - wanted)))
        if first > wanted:
            warnings.append(step_down_warning(location, levels[wanted], levels[first]))
        filling = sum(size <= COARSEST_FILLING for size in sizes[first + 1 :])
        self._levels = levels[first : first + 1 + filling]
        self._listings = [files[level.zoom or 0] for level in self._levels]
        holes, stand_in = self._holes()
        if stand_in is not None:
            warnings.append(filling_warning(location, self._levels[0], stand_in))
        choice = Choice(self._levels[0], self._levels[1:], filling if holes else 0, warnings)
        self._lay_out(choice, holes | self._listings[0].keys())

    def version(self) -> object:
        digest = hashlib.sha256()
        for listing in self._listings:
            for place, file in sorted(listing.items()):
                with suppress(OSError):
                    stat = os.stat(file)
                    digest.update(repr((place, stat.st_size, stat.st_mtime_ns)).encode())
        return digest.hexdigest()

    def _prefetch(self, places: list[Place]) -> None:
        """Local files need not be asked for ahead of time."""

    def _load(self, index: int, place: Place) -> Array | None:
        file = self._listings[index].get(place)
        if file is None:
            return None
        image = _image(file)
        # Some tools write an empty file for a tile without imagery.
        if image is None and not _is_empty(file):
            name = str(Path(self.name, Path(file).relative_to(self._folder)))
            if not self._skip_bad:
                raise InputError(
                    f"{name} is damaged; make it again, or go on without it with --skip-bad."
                )
            self.damaged.add(name)
        return image

    def _level(self, zoom: int, listing: Listing) -> Level:
        if not all(0 <= number < 2**zoom for place in listing for number in place):
            raise InputError(
                f"{self.name} has tiles at zoom {zoom} whose numbers lie outside Web Mercator; "
                "make them in that projection, or name the image that they were cut from."
            )
        images = (image for image in map(_image, listing.values()) if image is not None)
        side = max((len(image) for image in islice(images, 4)), default=256)
        return mercator_level(zoom, partial(_path, listing), side)

    def _order(self, files: dict[int, Listing]) -> tuple[_Order, list[str]]:
        """Return what the numbers in the names mean, and a warning if that is not the usual."""
        usual = "tms" if self._has_tms_description() else "xyz"
        with suppress(OSError, ValueError, TypeError, KeyError):
            return _SCHEMES[json.loads((self._folder / "metadata.json").read_bytes())["scheme"]], []
        zoom = max(files)
        seams = {name: _seams(order.applied(zoom, files[zoom])) for name, order in _SCHEMES.items()}
        best = min(seams, key=seams.__getitem__)
        if seams[usual] <= max(_CLEARLY * seams[best], seams[best] + _CLEARLY):
            return _SCHEMES[usual], []
        order = _SCHEMES[best]
        return order, [
            f"The tiles in {self.name} fit together only if they are named "
            f"ZOOM/{'ROW/COLUMN' if order.row_first else 'COLUMN/ROW'} and their rows are counted "
            f"from the {'south' if order.from_south else 'north'}, so they are read that way; to "
            f'overrule this, put {{"scheme": "{usual}"}} in a file metadata.json in that folder.'
        ]

    def _has_tms_description(self) -> bool:
        """Return whether the folder has a tilemapresource.xml, which must be for Web Mercator."""
        path = self._folder / "tilemapresource.xml"
        if not path.is_file():
            return False
        try:
            root = ElementTree.parse(path).getroot()
        except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
            raise InputError(
                f"{Path(self.name, path.name)} is damaged; make the tiles again."
            ) from error
        sets, system = root.find("TileSets"), root.findtext("SRS", "").strip()
        profile = "" if sets is None else sets.get("profile", "")
        is_mercator = not system or crs_name(system) == "EPSG:3857"
        if "mercator" not in profile and (profile or not is_mercator):
            raise InputError(
                f"{self.name} holds tiles that are not in Web Mercator; make them with gdal2tiles' "
                "mercator profile, or name the image that they were cut from."
            )
        return True

    def _holes(self) -> tuple[set[Place], Level | None]:
        """Return the missing map tiles that coarser ones cover, and a level with imagery there."""
        level, holes, stand_in = self._levels[0], set[Place](), None
        for index, coarser in enumerate(self._levels[1:], 1):
            factor = 2 ** ((level.zoom or 0) - (coarser.zoom or 0))
            lacking = sorted(
                place
                for row, column in self._listings[index]
                for down, across in product(range(factor), repeat=2)
                if (place := (row * factor + down, column * factor + across))
                not in self._listings[0]
            )
            holes.update(lacking)
            for place in () if stand_in else lacking[:: len(lacking) // _HOLES + 1]:
                if fills_a_hole(enlarged(level, place, coarser, partial(self._load, index))):
                    stand_in = coarser
                    break
        return holes if stand_in else set(), stand_in


def _numbered(folder: Path) -> dict[int, str]:
    with os.scandir(folder) as entries:
        return {
            int(entry.name): entry.path
            for entry in entries
            if entry.name.isdecimal() and entry.is_dir()
        }


def _zooms(folder: Path) -> list[int]:
    """Return the zoom levels that have a folder, from fine to coarse."""
    return sorted((zoom for zoom in _numbered(folder) if zoom <= _DEEPEST), reverse=True)


def _tiles(folder: Path, zoom: int) -> Iterator[tuple[Place, str]]:
    for column, path in sorted(_numbered(Path(_numbered(folder)[zoom])).items()):
        for name in sorted(os.listdir(path)):
            if found := _TILE_NAME.fullmatch(name):
                yield (int(found[1]), column), os.path.join(path, name)


def _path(listing: Listing, row: int, column: int) -> str:
    return listing.get((row, column), "")


def _image(file: str) -> Array | None:
    with suppress(OSError):
        return decode(Path(file).read_bytes())
    return None


def _is_empty(file: str) -> bool:
    return os.path.isfile(file) and not os.path.getsize(file)


def _seams(listing: Listing) -> float:
    """Return how much the edges of neighbours differ, in the direction in which they fit worse."""
    worst = 0.0
    for axis, (down, across) in enumerate(((1, 0), (0, 1))):
        pairs = [
            (file, listing[row + down, column + across])
            for (row, column), file in listing.items()
            if (row + down, column + across) in listing
        ]
        differences = []
        for files in pairs[:: len(pairs) // _SEAMS + 1]:
            first, second = map(_image, files)
            if first is not None and second is not None and first.shape == second.shape:
                edges = np.array([first.take(-1, axis), second.take(0, axis)], np.float32)
                edges = edges[..., :3] * (edges[..., 3:] > 0)
                differences.append(np.abs(edges[0] - edges[1]).mean())
        worst = max(worst, float(np.mean(differences or 0)))
    return worst


def _around(listing: Listing, level: Level, area: Polygons) -> Listing:
    """Return the map tiles that meet the area's bounding box or lie next to it."""
    with np.errstate(invalid="ignore"):
        left, top, right, bottom = shapely.total_bounds(level.in_tiles(area.geometries, area.crs))
    return {
        (row, column): file
        for (row, column), file in listing.items()
        if top - 1.25 < row < bottom + 0.25 and left - 1.25 < column < right + 0.25
    }


def _centre(level: Level, listing: Listing) -> Polygons:
    """Return a small area in the middle of the map tiles."""
    y, x = (np.median(list(listing), axis=0) + 0.5) * level.tile
    point = shapely.Point(level.transform @ (x, y))
    return Polygons("the tiles", np.array([point.buffer(1)]), level.crs)
