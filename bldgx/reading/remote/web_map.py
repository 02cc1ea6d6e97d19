"""An area of a web map, read as one sheet of a scene."""

import hashlib
import re
from itertools import product

import cv2
import numpy as np

from bldgx.core.box import Box
from bldgx.core.locations import shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.mosaic import Pixels
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote import tiles
from bldgx.reading.remote.zoom import choose_level, tiles_in
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

# These may change between two runs that read the same imagery.
_CREDENTIALS = re.compile(r"(?i)[^?&=]*(key|token|sig|secret|session|auth)[^&=]*=[^&]*|//[^/@]*@")


class WebMap(Sheet):
    """Tiles that the server lacks, and those away from the area, are transparent."""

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
        self.level, self.warnings = choose_level(location, area, pixel_size, reading)
        self.tiles = tiles_in(self.level, area, reading.max_tiles)
        corners = np.array(list(self.tiles))
        first, last = (
            corners.min(axis=0) * self.level.tile,
            (corners.max(axis=0) + 1) * self.level.tile,
        )
        self._box = Box(*first.tolist(), *last.tolist())
        self.grid = Grid(crs_tools.parse(self.level.crs).to_wkt(), self.level.transform, 1, 1).cut(
            self._box
        )

    def version(self) -> object:
        return hashlib.sha256(_CREDENTIALS.sub("", self.location).encode()).hexdigest()

    def read(self, box: Box) -> Pixels:
        """The uint8 colours of a box of ``grid``, valid where they are not transparent."""
        box, (height, width) = box.moved(*self._box[:2]), self.level.tile
        rows = range(box.top // height, (box.bottom - 1) // height + 1)
        columns = range(box.left // width, (box.right - 1) // width + 1)
        places = [place for place in product(rows, columns) if place in self.tiles]
        requests = [tiles.request(self.level, *place) for place in places]
        pixels = np.zeros((*box.shape, 4), np.uint8)
        for (row, column), request in zip(places, requests, strict=True):
            if (image := tiles.decode(request.result())) is None:
                continue
            if image.shape[:2] != (height, width):
                image = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
            tile = Box(0, 0, height, width).moved(row * height, column * width)
            pixels[(tile & box).within(box)] = image[(tile & box).within(tile)]
        return Pixels(np.ascontiguousarray(pixels[..., :3]), pixels[..., 3] > 0)
