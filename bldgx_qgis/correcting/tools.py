"""Map tools that turn clicks and drags into points, boxes and lines."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsGeometry
from qgis.gui import QgsMapTool
from qgis.PyQt.QtCore import QPoint, Qt, QTimer, pyqtSignal

from ..looks import outline_band

_LEAST_DRAG = 6  # screen pixels
_REST = 90  # milliseconds


class MarkTool(QgsMapTool):
    """Turns the mouse into signals, whose shapes are in the map's CRS.

    ``shapes`` names what it draws: "point" for a click, and "box" or "line" for a drag. A line can
    also be clicked corner by corner, and ended with the right button. ``rested`` gives the point
    at which the pointer has stopped, and None when it goes on.
    """

    drawn = pyqtSignal(object)
    right_clicked = pyqtSignal(object)
    rested = pyqtSignal(object)

    def __init__(self, canvas: Any, shapes: tuple[str, ...]) -> None:
        super().__init__(canvas)
        self._shapes = shapes
        self._pressed: QPoint | None = None
        self._resting: QPoint | None = None
        self._corners: list[Any] = []
        self._timer = QTimer(self, singleShot=True, interval=_REST, timeout=self._rest)
        self.band = outline_band(canvas, "#ffffff", dashed=True)
        self.setCursor(Qt.CursorShape.CrossCursor)

    def canvasPressEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.LeftButton:
            self._pressed = event.pos()

    def canvasMoveEvent(self, event: Any) -> None:
        if self._resting is None or (self._resting - event.pos()).manhattanLength() >= _LEAST_DRAG:
            self._resting = event.pos()
            self.rested.emit(None)
            self._timer.start()
        if (shape := self._dragged(event)) is not None:
            self.band.setToGeometry(shape, None)

    def canvasReleaseEvent(self, event: Any) -> None:
        pressed, shape = self._pressed, self._dragged(event)
        self._pressed, point = None, QgsGeometry.fromPointXY(event.mapPoint())
        if event.button() == Qt.MouseButton.RightButton:
            shape = QgsGeometry.fromPolylineXY(self._corners) if len(self._corners) > 1 else None
            # During a drag, the right button only calls it off.
            if pressed is None:
                self.right_clicked.emit(point)
        elif pressed is None:
            return
        elif self._corners or (pressed - event.pos()).manhattanLength() < _LEAST_DRAG:
            if "line" in self._shapes:
                self._corners.append(event.mapPoint())
                return
            shape = point
        if shape is not None:
            self.drawn.emit(shape)
        self._clear()

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self._clear()

    def deactivate(self) -> None:
        self._clear()
        super().deactivate()

    def _rest(self) -> None:
        if self._pressed is None and self._resting is not None:
            self.rested.emit(QgsGeometry.fromPointXY(self.toMapCoordinates(self._resting)))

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
        self._pressed, self._resting, self._corners = None, None, []
        self.rested.emit(None)
        self.band.reset()
