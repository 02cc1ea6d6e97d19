"""The parcel or other zone in which each change lies."""

from dataclasses import dataclass

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource
from bldgx.errors import InputError
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons, meets, place_together, repair
from bldgx.reading.vectors.reader import read_layer, settled
from bldgx.scoring.overlaps import find_overlaps
from bldgx.scoring.plane import BuildingSet, Plane

_PREFIX = "zone_"


@dataclass(frozen=True)
class Zones:
    """Zones on the plane. Each of their ``attributes`` has ``zone_`` before its name."""

    shapes: BuildingSet
    attributes: pyarrow.Table

    @classmethod
    def read(
        cls,
        source: VectorSource,
        selection: Selection,
        extent: Polygons,
        plane: Plane,
        feedback: Feedback,
    ) -> "Zones":
        layer = settled(read_layer(source, selection))
        selection.refuse_unused()
        layer.check_text()
        placed = place_together(extent, layer.polygons())[1]
        if not meets(placed, extent):
            raise InputError(f"{placed.name} misses {extent.name}; check both CRSs.")
        feedback.warn(*placed.warnings)
        feedback.account(placed.account("zones"))
        table = placed.attributes
        if table.num_columns > 1 and layer.features.key == "fid":
            table = table.drop_columns(["fid"])
        elif not table.num_columns:
            table = pyarrow.table({"fid": np.flatnonzero(layer.is_building)})
        crs = placed.crs or extent.crs
        with np.errstate(invalid="ignore"):
            shapes = BuildingSet.pack(
                placed.geometries, lambda part: repair(plane.to_metres(part, crs))
            )
        return cls(shapes, table.rename_columns([_PREFIX + name for name in table.column_names]))

    def rows_of(self, shapes: Array) -> pyarrow.Array:
        """Return the row of the zone that holds most of each shape, or null."""
        rows = np.full(len(shapes), -1)
        if len(present := np.flatnonzero(shapely.area(shapes) > 0)):
            near = self.shapes.meeting(shapely.bounds(shapes[present]))
            first, second, area = find_overlaps(shapes[present], self.shapes.shapes(near))
            order = np.argsort(area, kind="stable")
            rows[present[first[order]]] = near[second[order]]
        return pyarrow.array(rows, mask=rows < 0)
