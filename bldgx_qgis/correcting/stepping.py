"""The order in which a layer is reviewed, and how far the review has come."""

from __future__ import annotations

import threading
from array import array
from typing import Any

from qgis.core import QgsFeatureRequest, QgsVectorLayerFeatureSource
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from .editing import CHECKED, CORRECTED, DECISION, value

_CHANGES = ("new", "gone", "changed")
_READ = ("quality", "confidence", "status", CHECKED, CORRECTED, DECISION)


def holds_changes(layer: Any) -> bool:
    names = set(layer.fields().names())
    return names >= {"status", "detail", "confidence"} and bool(names & {"area_now_m2", "now_m2"})


class Stepper(QObject):
    """Buildings go from the lowest quality up, and changes from the highest confidence down.

    Progress is read from the layer's own fields, so undo and saving apply to it too.
    """

    changed = pyqtSignal()
    _was_read = pyqtSignal(int, object, object)

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self._layer, self.is_changes = layer, holds_changes(layer)
        self._order, self._place, self._reading = array("q"), -1, 0
        self._open: set[int] = set()
        self._settled: set[int] = set()
        self._stale: set[int] = set()
        self.is_ready = False
        self._was_read.connect(self._take)
        self._timer = QTimer(self, singleShot=True, interval=0, timeout=self._refresh)
        for signal in (layer.attributeValueChanged, layer.featureAdded, layer.featureDeleted):
            signal.connect(self._note)
        self.read(None)

    @property
    def progress(self) -> tuple[int, int]:
        """The number of features that are settled, and of all those to review."""
        return len(self._settled), len(self._settled) + len(self._open)

    def read(self, current: int | None) -> None:
        """Read the whole layer on another thread, and then go on from the feature ``current``."""
        self._resumed = current
        self.pause()
        request = QgsFeatureRequest().setFlags(QgsFeatureRequest.Flag.NoGeometry)
        fields = self._layer.fields()
        request.setSubsetOfAttributes([name for name in _READ if name in fields.names()], fields)
        arguments = self._reading, QgsVectorLayerFeatureSource(self._layer), request
        threading.Thread(target=self._read, args=arguments, daemon=True).start()
        self.changed.emit()

    def pause(self) -> None:
        """Drop any reading that is under way, and allow no step until the layer is read again."""
        self._reading, self.is_ready = self._reading + 1, False

    def stop(self) -> None:
        self.pause()
        self.deleteLater()

    def move(self, step: int) -> Any | None:
        """Return the next open feature, or with a step of -1 the previous one, settled or not."""
        self._refresh()
        if step > 0 and not self._open.intersection(self._order[self._place + 1 :][:1]):
            self._extend()
        count = len(self._order)
        places = (
            range(self._place + 1, self._place + 1 + count)
            if step > 0
            else range(self._place - 1, -1, -1)
        )
        for place in places:
            fid = self._order[place % count]
            if fid in self._open or (step < 0 and fid in self._settled):
                self._place = place % count
                return self._layer.getFeature(fid)
        return None

    def _extend(self) -> None:
        """Put the open features that were added by hand, or by an undo, at the end."""
        if len(self._open) < 10_000:
            self._order.extend(sorted(self._open.difference(self._order)))

    def _rank(self, feature: Any) -> float | None:
        """Return a key to sort by, or None for a feature that needs no review."""
        if self.is_changes and value(feature, "status") not in _CHANGES:
            return None
        for name in ("confidence",) if self.is_changes else ("quality", "confidence"):
            if isinstance(found := value(feature, name), float):
                return -found if self.is_changes else found
        return 1.0

    def _is_settled(self, feature: Any) -> bool:
        names = (DECISION,) if self.is_changes else (CHECKED, CORRECTED)
        return any(value(feature, name) for name in names)

    def _read(self, reading: int, source: Any, request: Any) -> None:
        fids, ranks, settled = array("q"), array("d"), set()
        for feature in source.getFeatures(request):
            if reading != self._reading:
                return
            if (rank := self._rank(feature)) is not None:
                fids.append(feature.id())
                ranks.append(rank)
                if self._is_settled(feature):
                    settled.add(feature.id())
        order = array(
            "q", (fids[index] for index in sorted(range(len(fids)), key=ranks.__getitem__))
        )
        if reading == self._reading:
            self._was_read.emit(reading, order, settled)

    def _take(self, reading: int, order: Any, settled: set[int]) -> None:
        if reading == self._reading:
            self._order, self._settled, self._open = order, settled, set(order) - settled
            is_known = self._resumed in self._open or self._resumed in settled
            self._place, self.is_ready = order.index(self._resumed) if is_known else -1, True
            self._refresh()

    def _note(self, fid: int, *_: Any) -> None:
        self._stale.add(fid)
        self._timer.start()

    def _refresh(self) -> None:
        if not self.is_ready:
            return
        stale, self._stale = self._stale, set()
        self._open -= stale
        self._settled -= stale
        for feature in self._layer.getFeatures(QgsFeatureRequest().setFilterFids(list(stale))):
            if self._rank(feature) is not None:
                (self._settled if self._is_settled(feature) else self._open).add(feature.id())
        self.changed.emit()
