"""Small helpers for QGIS's geometries."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from qgis.core import QgsDistanceArea, QgsGeometry, QgsPointXY, QgsProject, QgsSpatialIndex


def to_hex(geometry: QgsGeometry) -> str:
    straight = QgsGeometry(geometry)
    straight.convertToStraightSegment()
    return bytes(straight.asWkb()).hex()


def from_hex(text: str) -> QgsGeometry:
    geometry = QgsGeometry()
    geometry.fromWkb(bytes.fromhex(text))
    return geometry


def ground(layer: Any) -> QgsDistanceArea:
    """Return a measure of metres and m2 on the ground, for shapes in the layer's CRS."""
    measure = QgsDistanceArea()
    measure.setSourceCrs(layer.crs(), QgsProject.instance().transformContext())
    if layer.crs().isValid():
        measure.setEllipsoid("EPSG:7030")
    return measure


def unit_lengths(layer: Any, point: QgsPointXY) -> tuple[float, float]:
    """Return the metres in one unit of x, and in one of y."""
    step, measure = 1e-5 if layer.crs().isGeographic() else 1.0, ground(layer)
    ends = QgsPointXY(point.x() + step, point.y()), QgsPointXY(point.x(), point.y() + step)
    across, up = (measure.measureLine(point, end) / step for end in ends)
    return (across, up) if across > 0 and up > 0 else (1.0, 1.0)


def around(layer: Any, shape: QgsGeometry, metres: float) -> Any:
    """Return the shape's bounding box, grown by about so many metres."""
    box = shape.boundingBox()
    return box.buffered(metres / min(unit_lengths(layer, box.center())))


class ShapeIndex:
    def __init__(self, shapes: Iterable[QgsGeometry]) -> None:
        self._shapes, self._index = list(shapes), QgsSpatialIndex()
        for number, shape in enumerate(self._shapes):
            self._index.addFeature(number, shape.boundingBox())

    def meeting(self, shape: QgsGeometry) -> list[int]:
        """Return the places, in the given order, of those that the shape meets."""
        near = self._index.intersects(shape.boundingBox())
        return [number for number in near if self._shapes[number].intersects(shape)]

    def share_of(self, shape: QgsGeometry) -> float:
        """Return the share of the shape that these cover."""
        rest = shape
        for number in self.meeting(shape):
            rest = rest.difference(self._shapes[number].makeValid())
        return 1 - max(rest.area(), 0) / shape.area()
