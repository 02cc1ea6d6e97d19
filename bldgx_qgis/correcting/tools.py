"""Map tools that turn clicks and drags into points, boxes and lines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import QgsGeometry, QgsWkbTypes
from qgis.gui import QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import QPoint, Qt
from qgis.PyQt.QtGui import QColor

_LEAST_DRAG = 6  # screen pixels


def outline_band(canvas: Any, colour: str, *, dashed: bool = False, fill: int = 0) -> QgsRubberBand:
    band, inside = QgsRubberBand(canvas, QgsWkbTypes.GeometryType.PolygonGeometry), QColor(colour)
    inside.setAlpha(fill)
    band.setStrokeColor(QColor(colour))
    band.setFillColor(inside)
    band.setWidth(2)
    band.setLineStyle(Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)
    return band


class MarkTool(QgsMapTool):
    """Calls ``drawn`` with each mark, in the map's CRS.

    ``shapes`` names what it draws: "point" for a click, and "box" or "line" for a drag. A line can
    also be clicked corner by corner, and ended with the right button.
    """

    def __init__(self, canvas: Any, shapes: tuple[str, ...], drawn: Callable[[Any], None]) -> None:
        super().__init__(canvas)
        self._shapes, self._drawn = shapes, drawn
        self._pressed: QPoint | None = None
        self._corners: list[Any] = []
        self.band = outline_band(canvas, "#ffffff", dashed=True)
        self.setCursor(Qt.CursorShape.CrossCursor)

    def canvasPressEvent(self, event: Any) -> None:
        self._pressed = event.pos() if event.button() == Qt.MouseButton.LeftButton else None

    def canvasMoveEvent(self, event: Any) -> None:
        if (shape := self._dragged(event)) is not None:
            self.band.setToGeometry(shape, None)

    def canvasReleaseEvent(self, event: Any) -> None:
        pressed, shape = self._pressed, self._dragged(event)
        self._pressed = None
        if event.button() == Qt.MouseButton.RightButton:
            shape = QgsGeometry.fromPolylineXY(self._corners) if len(self._corners) > 1 else None
        elif pressed is None:
            return
        elif self._corners or (pressed - event.pos()).manhattanLength() < _LEAST_DRAG:
            if "line" in self._shapes:
                self._corners.append(event.mapPoint())
                return
            shape = QgsGeometry.fromPointXY(event.mapPoint()) if "point" in self._shapes else None
        self._clear()
        if shape is not None:
            self._drawn(shape)

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self._clear()

    def deactivate(self) -> None:
        self._clear()
        super().deactivate()

    def _dragged(self, event: Any) -> QgsGeometry | None:
        if self._corners:
            return QgsGeometry.fromPolylineXY([*self._corners, event.mapPoint()])
        if (start := self._pressed) is None or self._shapes == ("point",):
            return None
        if "line" in self._shapes:
            return QgsGeometry.fromPolylineXY([self.toMapCoordinates(start), event.mapPoint()])
        # The corners are converted one by one, because the map may be rotated.
        end = event.pos()
        corners = start, QPoint(end.x(), start.y()), end, QPoint(start.x(), end.y())
        return QgsGeometry.fromPolygonXY([list(map(self.toMapCoordinates, corners))])

    def _clear(self) -> None:
        self._pressed, self._corners = None, []
        self.band.reset()
