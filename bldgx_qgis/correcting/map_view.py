"""The map as the review of one layer uses it. Shapes are in that layer's CRS."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import QgsCoordinateTransform, QgsGeometry, QgsProject
from qgis.PyQt.QtCore import QObject, pyqtSignal

from .. import looks


class Band:
    """Outlines that are drawn over the map."""

    def __init__(self, item: Any, layer: Any) -> None:
        self.item, self._layer = item, layer
        self.shapes: Sequence[QgsGeometry] = ()

    def show(self, shapes: Sequence[QgsGeometry]) -> None:
        self.shapes = [shape for shape in shapes if shape]
        self.item.reset(looks.POLYGON)
        if self.shapes:
            self.item.setToGeometry(QgsGeometry.collectGeometry(self.shapes), self._layer)


class MapView(QObject):
    moved = pyqtSignal()

    def __init__(self, canvas: Any, layer: Any) -> None:
        super().__init__()
        self._canvas, self._layer = canvas, layer
        self._bands: list[Band] = []
        self._restyled: dict[str, str] = {}
        canvas.extentsChanged.connect(self.moved)
        canvas.destinationCrsChanged.connect(self._redraw)

    def area(self) -> QgsGeometry:
        corners = self._canvas.mapSettings().visiblePolygon()
        return self.to_layer(QgsGeometry.fromQPolygonF(corners).convexHull())

    def pixel_size(self) -> float:
        return float((self.area().area() / self._canvas.width() / self._canvas.height()) ** 0.5)

    def to_layer(self, shape: QgsGeometry) -> QgsGeometry:
        source, moved = self._canvas.mapSettings().destinationCrs(), QgsGeometry(shape)
        moved.transform(QgsCoordinateTransform(source, self._layer.crs(), QgsProject.instance()))
        return moved

    def frame(self, box: Any) -> None:
        """Show the whole of a box, even on a map that is rotated."""
        settings = self._canvas.mapSettings()
        extent = settings.layerExtentToOutputExtent(self._layer, box)
        if settings.rotation():
            turned = QgsGeometry.fromRect(extent)
            turned.rotate(settings.rotation(), extent.center())
            extent = turned.boundingBox()
        self._canvas.setExtent(extent)
        self._canvas.refresh()

    def band(self, colour: str, *, dashed: bool = False, fill: int = 0) -> Band:
        item = looks.outline_band(self._canvas, colour, dashed=dashed, fill=fill)
        self._bands.append(Band(item, self._layer))
        return self._bands[-1]

    def restyle(self, style: str = "", *, is_filled: bool = True) -> None:
        """Draw the layer in a QML style or in its own, or else draw all polygons as outlines.

        This concerns only the map, so the project keeps the layers' own styles.
        """
        others = self._canvas.layerStyleOverrides().items()
        styles = {key: qml for key, qml in others if key not in self._restyled}
        if is_filled:
            self._restyled = {self._layer.id(): style} if style else {}
        else:
            self._restyled = {
                layer.id(): looks.review_style(layer, is_filled=False)
                for layer in filter(looks.is_polygons, self._canvas.layers())
            }
        self._canvas.setLayerStyleOverrides({**styles, **self._restyled})
        self._canvas.refresh()

    def close(self) -> None:
        self.restyle()
        self.blockSignals(True)
        for band in self._bands:
            self._canvas.scene().removeItem(band.item)
        self._bands = []
        self.deleteLater()

    def _redraw(self) -> None:
        for band in self._bands:
            band.show(band.shapes)
