"""An area of a web map, read as one sheet of a scene."""

import hashlib
import re
from functools import partial

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.mosaic import Pixels
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote import tiles
from bldgx.reading.remote.levels import Place
from bldgx.reading.remote.placeholders import imagery_of
from bldgx.reading.remote.tiles import enlarged, has_imagery, joined, places_under
from bldgx.reading.remote.zoom import Choice, choose_level, tiles_in
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

# These may change between two runs that read the same imagery.
_CREDENTIALS = re.compile(r"(?i)[^?&=]*(key|token|sig|secret|session|auth)[^&=]*=[^&]*|//[^/@]*@")


class WebMap(Sheet):
    """The map tiles of one level that an area needs.

    A map tile without imagery is transparent, unless a coarser level fills it. That is done only if
    ``warnings`` says so. The map tiles away from the area are transparent too.
    """

    is_remote = True

    def __init__(
        self, location: str, area: Polygons | None, pixel_size: float, reading: Reading
    ) -> None:
        self.location, self.name = location, shown(location)
        if area is None or not crs_tools.is_on_earth(area.crs):
            raise InputError(
                f"{self.name} is a web map; say where to read it with --aoi, as "
                "WEST,SOUTH,EAST,NORTH in degrees or as polygons with a CRS."
            )
        choice = choose_level(location, area, pixel_size, reading)
        self._lay_out(choice, tiles_in(choice.level, area, reading.max_tiles))

    def version(self) -> object:
        address = hashlib.sha256(_CREDENTIALS.sub("", self.location).encode()).hexdigest()
        return address, self._filling

    def read(self, box: Box) -> Pixels:
        """Return the uint8 colours of a box of ``grid``, valid where they are not transparent."""
        box = box.moved(*self._box[:2])
        self._prefetch([place for place in places_under(self.level, box) if place in self.tiles])
        pixels = joined(self.level, box, self._filled)
        return Pixels(np.ascontiguousarray(pixels[..., :3]), pixels[..., 3] > 0)

    def _lay_out(self, choice: Choice, places: set[Place]) -> None:
        """Make the grid that covers these map tiles of the chosen level."""
        self.level, self.warnings, self.tiles = choice.level, choice.warnings, places
        self._levels, self._filling = [choice.level, *choice.coarser], choice.filling
        corners = np.array(list(places))
        first, last = (
            corners.min(axis=0) * self.level.tile,
            (corners.max(axis=0) + 1) * self.level.tile,
        )
        self._box = Box(*first.tolist(), *last.tolist())
        world = Grid(crs_tools.parse(self.level.crs).to_wkt(), self.level.transform, 1, 1)
        self.grid = world.cut(self._box)

    def _prefetch(self, places: list[Place]) -> None:
        for place in places:
            tiles.request(self.level, *place)

    def _load(self, index: int, place: Place) -> Array | None:
        """Return a map tile of the level with that index, where 0 is the chosen level."""
        return imagery_of(self._levels[index], place, self._levels[index + 1 :])

    def _filled(self, place: Place) -> Array | None:
        if place not in self.tiles:
            return None
        image = self._load(0, place)
        for index in range(1, self._filling + 1):
            if has_imagery(image):
                break
            image = enlarged(self.level, place, self._levels[index], partial(self._load, index))
        return image
