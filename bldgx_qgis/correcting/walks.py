"""The order in which a layer is reviewed, and how far the review has come."""

from __future__ import annotations

import base64
import json
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProject,
    QgsRectangle,
    QgsVectorLayerFeatureSource,
)
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal
from qgis.PyQt.QtGui import QTransform

from .. import sources
from .editing import CHECKED, CORRECTED, DECISION, is_set, is_settled, value
from .record import Record
from .screens import Bounds, Key, Screens, in_order
from .shapes import ShapeIndex, from_hex, unit_lengths

_READ = ("quality", "confidence", "status", "cell", CHECKED, CORRECTED, DECISION)
# On a larger area, only the screens that hold a building are visited.
_MOST_SCREENS = 250_000


class Walk(QObject):
    """Goes from one stop to the next that is open. The layer is read on another thread."""

    changed = pyqtSignal()
    _was_read = pyqtSignal(int, object)

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self.layer, self.is_ready, self._reading = layer, False, 0
        self.order: list[Any] = []
        self.open: set[Any] = set()
        self.current: Any = None
        self._was_read.connect(self._arrive)
        # QGIS renumbers a shapefile only after it has said that the edits are saved.
        self._timer = QTimer(self, singleShot=True, interval=0, timeout=self._start)
        layer.subsetStringChanged.connect(self.read)

    def shape(self, stop: Any) -> QgsGeometry:
        raise NotImplementedError

    def _survey(self, request: QgsFeatureRequest) -> Callable[[Iterator[Any]], Any]:
        """Narrow the request, and return what the other thread is to do with the features."""
        raise NotImplementedError

    def _take(self, survey: Any) -> None:
        raise NotImplementedError

    def read(self) -> None:
        self._reading, self.is_ready = self._reading + 1, False
        self._timer.start()
        self.changed.emit()

    def renumber(self) -> None:
        """Note that the features may have other numbers now."""

    def stop(self) -> None:
        self._reading += 1
        self._timer.stop()
        self.blockSignals(True)
        self.deleteLater()

    def move(self, step: int) -> bool:
        """Go to the next open stop, or with a step of -1 to the previous one, open or not."""
        place = self.order.index(self.current) if self.current in self.order else -1
        ahead = self.order[place + 1 :] + self.order[: place + 1]
        stops = (
            filter(self.open.__contains__, ahead) if step > 0 else self.order[: max(place, 0)][::-1]
        )
        found = next(iter(stops), None)
        if found is not None or step > 0:
            self.current = found
        return found is not None

    def _start(self) -> None:
        reading, fields, request = self._reading, self.layer.fields(), QgsFeatureRequest()
        request.setSubsetOfAttributes(
            [name for name in _READ if fields.lookupField(name) >= 0], fields
        )
        source, survey = QgsVectorLayerFeatureSource(self.layer), self._survey(request)

        def features() -> Iterator[Any]:
            for feature in source.getFeatures(request):
                if reading != self._reading:
                    return
                yield feature

        def work() -> None:
            found = survey(features())
            if reading == self._reading:
                self._was_read.emit(reading, found)

        threading.Thread(target=work, daemon=True).start()

    def _arrive(self, reading: int, survey: Any) -> None:
        if reading == self._reading:
            self.is_ready = True
            self._take(survey)
            self.changed.emit()


class RowWalk(Walk):
    """Stops at features. Their own field says which are settled, so undo and saving apply."""

    def __init__(self, layer: Any, rank: Callable[[Any], float | None], field: str) -> None:
        """``rank`` gives a key to sort by, or None for a feature that needs no review."""
        super().__init__(layer)
        self._rank, self._field = rank, field
        self._stale: set[int] = set()
        self._saved_shape = QgsGeometry()
        for signal in (layer.attributeValueChanged, layer.featureAdded, layer.featureDeleted):
            signal.connect(self._note)
        layer.beforeCommitChanges.connect(self._remember)
        layer.afterCommitChanges.connect(self.renumber)
        self._refreshing = QTimer(self, singleShot=True, interval=0, timeout=self._refresh)
        self.read()

    def shape(self, stop: int) -> QgsGeometry:
        return self.layer.getFeature(stop).geometry()

    def move(self, step: int) -> bool:
        self._refresh()
        return super().move(step)

    def _remember(self) -> None:
        self._saved_shape = QgsGeometry() if self.current is None else self.shape(self.current)

    def renumber(self) -> None:
        """Saving can change every feature's number, so the current one is found by its shape."""
        self.current = None
        self.read()

    def _survey(self, request: QgsFeatureRequest) -> Callable[[Iterator[Any]], Any]:
        request.setFlags(request.flags() | QgsFeatureRequest.Flag.NoGeometry)
        return lambda features: sorted(
            (rank, feature.id(), not is_set(feature, self._field))
            for feature in features
            if (rank := self._rank(feature)) is not None
        )

    def _take(self, survey: list[tuple[float, int, bool]]) -> None:
        self.order = [fid for _, fid, _ in survey]
        self.open = {fid for _, fid, is_open in survey if is_open}
        shape, self._saved_shape = self._saved_shape, QgsGeometry()
        for feature in self.layer.getFeatures(shape.boundingBox()) if shape else ():
            is_same = feature.geometry().symDifference(shape).area() < 0.01 * shape.area()
            if is_same and feature.id() in self.order:
                self.current = feature.id()
        self._refresh()

    def _note(self, fid: int, *_: Any) -> None:
        self._stale.add(fid)
        self._refreshing.start()

    def _refresh(self) -> None:
        if not self.is_ready:
            return
        stale, self._stale = self._stale, set()
        found = self.layer.getFeatures(QgsFeatureRequest().setFilterFids(list(stale)))
        rows = {row.id(): row for row in found if self._rank(row) is not None}
        self.open = self.open - stale | {fid for fid in rows if not is_set(rows[fid], self._field)}
        kept = [fid for fid in self.order if fid in rows or fid not in stale]
        self.order = kept + sorted(rows.keys() - set(kept))
        if self.current not in self.order:
            self.current = None
        self.changed.emit()


class ScreenWalk(Walk):
    """Stops at screens. One is open until done areas cover it and its buildings are settled."""

    def __init__(self, layer: Any, record: Record, canvas: Any) -> None:
        super().__init__(layer)
        self._record, self._canvas, self.area = record, canvas, QgsGeometry()
        self.screens: Screens | None = None
        record.changed.connect(self._note)

    def cover(self, imagery: Any) -> None:
        """Walk over the ground that the layer's run saw, or else over the imagery or the layer."""
        self.layer.updateExtents()
        extent, self.area = self.layer.extent(), _seen_area(self.layer)
        if not self.area and imagery is not None and imagery.providerType() == "gdal":
            sheet = _converted(QgsGeometry.fromRect(imagery.extent()), imagery.crs(), self.layer)
            self.area = sheet if extent.isEmpty() or sheet.intersects(extent) else self.area
        if not self.area and not extent.isEmpty():
            self.area = QgsGeometry.fromRect(extent)
        self.screens = self.current = None
        self.read()

    def shape(self, stop: Key) -> QgsGeometry:
        return QgsGeometry.fromRect(
            QgsRectangle(*(self.screens or Screens(0, 0, 1, 1)).bounds(stop))
        )

    def buildings(self, area: QgsGeometry) -> list[Any]:
        """Return those whose middles lie in the area."""
        found = self.layer.getFeatures(area.boundingBox())
        return [each for each in found if area.intersects(QgsGeometry.fromPointXY(_middle(each)))]

    def _survey(self, request: QgsFeatureRequest) -> Callable[[Iterator[Any]], Any]:
        area, box = QgsGeometry(self.area), self.area.boundingBox()
        units, pixels = (
            unit_lengths(self.layer, box.center()),
            (self._canvas.width(), self._canvas.height()),
        )
        known = self.screens
        for first in self._record.shapes("screen")[:1]:
            west, south, east, north = _bounds(first.boundingBox())
            known = Screens(west, south, east - west, north - south)
        request.setFilterRect(box)

        def survey(features: Iterator[Any]) -> Any:
            sides, unsettled = [], []
            for feature in features:
                own = feature.geometry().boundingBox()
                sides.append((own.area() * units[0] * units[1]) ** 0.5)
                if feature.hasGeometry() and not is_settled(feature):
                    unsettled.append((own.center().x(), own.center().y(), doubt(feature)))
            screens = known or Screens.over(_bounds(box), sides, units, pixels)
            doubts, keys = screens.doubts(unsettled), []
            is_small = box.area() < _MOST_SCREENS * screens.width * screens.height
            if area:
                engine = QgsGeometry.createGeometryEngine(area.constGet())
                engine.prepareGeometry()
                for key in screens.under(_bounds(box)) if is_small else doubts:
                    cell = QgsGeometry.fromRect(QgsRectangle(*screens.bounds(key)).scaled(0.999))
                    keys += [key] * engine.intersects(cell.constGet())
            return screens, in_order(keys, doubts), doubts

        return survey

    def _take(self, survey: tuple[Screens, list[Key], dict[Key, float]]) -> None:
        self.screens, self.order, doubts = survey
        self.open = set(self.order)
        self._judge(self._record.shapes("done"), doubts)

    def _note(self, area: QgsGeometry) -> None:
        if self.is_ready:
            self._judge([area], None)
            self.changed.emit()

    def _judge(self, areas: list[QgsGeometry], doubts: dict[Key, float] | None) -> None:
        """Find out anew which screens under the areas are open. ``doubts`` may be out of date."""
        if (screens := self.screens) is None:
            return
        done = ShapeIndex(self._record.shapes("done"))
        keys = {key for area in areas for key in screens.under(_bounds(area.boundingBox()))}
        for key in keys.intersection(self.order):
            shape = self.shape(key)
            is_done = done.share_of(shape) > 0.995 and (
                (doubts is not None and key not in doubts)
                or all(map(is_settled, self.buildings(shape)))
            )
            (self.open.discard if is_done else self.open.add)(key)


def doubt(feature: Any) -> float:
    """Return the chance that a building is wrong."""
    scores = (value(feature, name) for name in ("quality", "confidence"))
    return 1 - next(
        (score for score in scores if isinstance(score, float) and 0 <= score <= 1), 0.5
    )


def _middle(feature: Any) -> Any:
    return feature.geometry().boundingBox().center()


def _bounds(box: QgsRectangle) -> Bounds:
    return box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()


def _seen_area(layer: Any) -> QgsGeometry:
    """Return the ground that bldgx has recorded in the layer's file, or a null geometry."""
    with suppress(KeyError, TypeError, ValueError, zlib.error):
        seen = json.loads(sources.our_metadata(layer)["bldgx_seen"])
        area = from_hex(zlib.decompress(base64.b64decode(seen["pixels"])).hex())
        a, b, c, d, e, f = seen["transform"]
        area.transform(QTransform(a, d, b, e, c, f))
        return _converted(area, QgsCoordinateReferenceSystem(seen["crs"] or ""), layer)
    return QgsGeometry()


def _converted(shape: QgsGeometry, crs: Any, layer: Any) -> QgsGeometry:
    with suppress(QgsCsException):
        shape.transform(QgsCoordinateTransform(crs, layer.crs(), QgsProject.instance()))
        return shape
    return QgsGeometry()
