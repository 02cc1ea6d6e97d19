"""Tells which sheet of a scene each building was seen on, and the date of that imagery."""

from collections import Counter
from pathlib import PurePath

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import numbered
from bldgx.core.privacy import file_name
from bldgx.reading.placement import flight_date
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.remote.web_map import WebMap
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.shapes import box_polygon

_WRITTEN = "TIFFTAG_DATETIME"


class SheetIndex:
    """``date`` overrules the sheets' metadata. ``fields`` names the columns that ``of`` gives."""

    def __init__(self, scene: Scene, date: str | None) -> None:
        self._scene, sheets = scene, scene.rasters
        self._tree = shapely.STRtree(
            [box_polygon(scene.grid.locate(sheet.grid)) for sheet in sheets]
        )
        self._names = _names(scene)
        self._dates = [date or flight_date(sheet) for sheet in sheets]
        self.fields = ("source", "image_date") if any(self._dates) else ("source",)
        is_passed_over = any(
            day is None and isinstance(sheet, Raster) and _WRITTEN in sheet.tags
            for day, sheet in zip(self._dates, sheets, strict=True)
        )
        self.warnings = [
            f"{_WRITTEN} is the day on which a file was written, so it is not taken as image_date; "
            "give the day of the flight with --date."
        ] * is_passed_over

    def of(self, shapes: Array) -> dict[str, list[str | None]]:
        """Return the sheet and the date at the middle of each shape, in the scene's CRS."""
        chosen = np.zeros(len(shapes), int)
        if len(self._names) > 1:
            grid, points = self._scene.grid, shapely.point_on_surface(shapes)
            found, sheets = self._tree.query_nearest(grid.to_pixels(points, grid.crs))
            order = np.lexsort((sheets, found))
            for hits in np.split(order, np.flatnonzero(np.diff(found[order])) + 1):
                # Where sheets overlap, the first one that has data there is used.
                *earlier, last = sheets[hits].tolist()
                row = found[hits[0]]
                chosen[row] = next((n for n in earlier if self._has_data(n, points[[row]])), last)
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


def _names(scene: Scene) -> list[str]:
    """Sheets of one name are told apart by their place in the scene's folder, or by a number."""
    names = [file_name(sheet.location) for sheet in scene.rasters]
    totals = Counter(names)
    for number, sheet in enumerate(scene.rasters):
        path = PurePath(sheet.location)
        if totals[names[number]] > 1 and (
            folder := next(filter(path.is_relative_to, scene.folders), None)
        ):
            names[number] = path.relative_to(folder).as_posix()
    return numbered(names)
