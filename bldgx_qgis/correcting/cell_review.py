"""Reviews the cells of a sample in their order, with dots or outlines in a second layer."""

from __future__ import annotations

from typing import Any, ClassVar

from qgis.core import QgsCoordinateTransform, QgsGeometry, QgsProject
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QObject
from qgis.PyQt.QtWidgets import QMessageBox

from .. import looks
from .building_review import mark_done
from .editing import CHECKED, is_set, start_editing, value
from .keeping import offer_to_keep
from .markers import Dotter, Outliner
from .record import Record
from .review import Review, counted
from .shapes import around
from .walks import RowWalk

_CONTEXT = 8  # metres that are shown around a cell
_FOLLOWS = "bldgx_saved_with"


def holds_cells(layer: Any) -> bool:
    return set(layer.fields().names()) >= {"cell", "found", "chance", CHECKED}


class CellReview(Review):
    """A cell's tick is undone and saved with the truth, so neither stands without the other."""

    progress_words = "cells done"

    def __init__(self, iface: Any, cells: Any, truth: Any) -> None:
        super().__init__(iface, truth)
        self._cells, self._by_dots = cells, not looks.is_polygons(truth)
        self.table = "dots" if self._by_dots else "buildings"
        self.actions["done"] = self._finish
        if cells.property(_FOLLOWS) != truth.id():
            cells.setProperty(_FOLLOWS, truth.id())
            truth.afterCommitChanges.connect(_Saver(cells, stops_editing=True).save)
            cells.afterCommitChanges.connect(_Saver(truth, stops_editing=False).save)
        marker = (
            Dotter(self._editor, self.view)
            if self._by_dots
            else Outliner(self._editor, self.view, Record.of(truth))
        )
        self._start(RowWalk(cells, lambda cell: value(cell, "cell"), CHECKED), marker)

    def _finish(self) -> None:
        if self._is_too_soon(self._finish):
            return
        shape = self._shape()
        if not shape or not self.view.area().contains(shape) or self._is_too_far(shape):
            self._return_to_stop()
            return
        self._keep()
        if offer_to_keep(self._cells, self._iface.mainWindow(), "cells"):
            self.walk.renumber()
        if self._postponed(self._finish):
            return
        start_editing(self._cells)
        cell = self._cells.getFeature(self.walk.current)
        with self._editor.step("done", shape):
            if not self._by_dots:
                mark_done(self._editor, Record.of(self.layer), shape, self._within(shape))
            was_ticked = is_set(cell, CHECKED)
            self._editor.also(lambda: self._tick(cell, True), lambda: self._tick(cell, was_ticked))
        # The estimate allows no gap, so the first cell that is left comes next.
        self.walk.current = None
        self.step(1)

    def _tick(self, cell: Any, is_ticked: bool) -> None:
        if not sip.isdeleted(cells := self._cells):
            start_editing(cells)
            field = cells.fields().lookupField(CHECKED)
            content = int(is_ticked) if cells.fields()[field].isNumeric() else is_ticked
            cells.changeAttributeValue(cell.id(), field, content)
            cells.triggerRepaint()

    def _within(self, shape: QgsGeometry) -> list[Any]:
        found = self.layer.getFeatures(shape.boundingBox())
        return [feature for feature in found if feature.geometry().intersects(shape)]

    def _shape(self) -> QgsGeometry:
        if shape := super()._shape():
            shape.transform(
                QgsCoordinateTransform(self._cells.crs(), self.layer.crs(), QgsProject.instance())
            )
        return shape

    def _frame(self, shape: QgsGeometry) -> Any:
        return around(self.layer, shape, _CONTEXT).scaled(1.1)

    def _describe(self) -> str:
        number = value(self._cells.getFeature(self.walk.current), "cell")
        if self.walk.current not in self.walk.open:
            count = counted(
                len(self._within(self._shape())), "dot" if self._by_dots else "building"
            )
            return f"Cell {number} is done, with {count}."
        task = "Click the middle of every roof" if self._by_dots else "Correct every building"
        return f"Cell {number}. {task} that touches the square, and press D. A right-click removes."

    def _ending(self) -> str:
        return "Every cell is done. Now press Count."


class _Saver(QObject):
    """Saves a layer for as long as that exists, whether or not the panel is open."""

    _alive: ClassVar[list[_Saver]] = []

    def __init__(self, layer: Any, *, stops_editing: bool) -> None:
        super().__init__(layer)
        self._stops_editing = stops_editing
        self._alive.append(self)

    def save(self) -> None:
        layer = self.parent()
        if layer.isModified() and not layer.commitChanges(self._stops_editing):
            QMessageBox.warning(
                None, "bldgx", f"{layer.name()} is not saved: {layer.commitErrors()[0]}"
            )
