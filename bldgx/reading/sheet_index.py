"""Tells which sheet of a scene each building was seen on, and the date of that imagery."""

import re
from pathlib import PurePath

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote.web_map import WebMap
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.shapes import box_polygon

_ACQUIRED = re.compile(r"(?i)acqui|flight|capture|DateTimeOriginal|image_?date|IDATIM|^date$")
# This is often the day on which the file was processed, so it is the last resort.
_WRITTEN = "TIFFTAG_DATETIME"
_DAY = re.compile(r"\s*((?:19|20)\d\d)[-:/.]?(0[1-9]|1[0-2])[-:/.]?(0[1-9]|[12]\d|3[01])")


class SheetIndex:
    """``date`` overrules the sheets' metadata. ``fields`` names the columns that ``of`` gives."""

    def __init__(self, scene: Scene, date: str | None) -> None:
        self._scene, sheets = scene, scene.rasters
        self._tree = shapely.STRtree([box_polygon(scene.grid.locate(own.grid)) for own in sheets])
        self._names = [
            PurePath(own.name).name if isinstance(own, Raster) else own.name for own in sheets
        ]
        if len(set(self._names)) < len(sheets):
            self._names = ["/".join(PurePath(own.name).parts[-2:]) for own in sheets]
        stated = [date or _date(own, _ACQUIRED) for own in sheets]
        self._dates = [
            own or _date(sheet, re.compile(_WRITTEN))
            for own, sheet in zip(stated, sheets, strict=True)
        ]
        self.fields = ("source", "image_date") if any(self._dates) else ("source",)
        self.warnings = [
            f"The field image_date is taken from {_WRITTEN}, which may be the day of processing "
            "and "
            "not that of the flight; to overrule it, give --date."
        ] * (stated != self._dates)

    def of(self, shapes: Array) -> dict[str, list[str | None]]:
        """Return the sheet and the date at the middle of each shape, in the scene's CRS."""
        chosen = np.zeros(len(shapes), int)
        if len(self._names) > 1:
            grid, points = self._scene.grid, shapely.point_on_surface(shapes)
            found, sheets = self._tree.query_nearest(grid.to_pixels(points, grid.crs))
            order = np.lexsort((sheets, found))
            for own in np.split(order, np.flatnonzero(np.diff(found[order])) + 1):
                # Where sheets overlap, the first one that has data there is used.
                *earlier, last = sheets[own].tolist()
                point = points[[found[own[0]]]]
                chosen[found[own[0]]] = next((n for n in earlier if self._has_data(n, point)), last)
        return {
            "source": [self._names[n] for n in chosen],
            "image_date": [self._dates[n] for n in chosen],
        }

    def _has_data(self, number: int, point: Array) -> bool:
        sheet, imagery = self._scene.rasters[number], self._scene.imagery
        assert isinstance(sheet, Raster | WebMap)
        place = sheet.grid.to_pixels(point, self._scene.grid.crs)[0]
        if not place.within(box_polygon(sheet.grid.box)):
            return False
        row, column = int(place.y), int(place.x)
        values, valid = imagery(
            sheet, Box(row, column, row + 1, column + 1).grown(2) & sheet.grid.box, None
        )
        return bool((valid & ~imagery.is_blank(values)).any())


def _date(sheet: Sheet, key: re.Pattern[str]) -> str | None:
    tags = sheet.tags if isinstance(sheet, Raster) else {}
    days = (_DAY.match(value) for name, value in tags.items() if key.search(name))
    return next(("-".join(day.groups()) for day in days if day), None)
