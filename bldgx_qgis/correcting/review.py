"""One layer under review: its marks, its steps, its done areas and what is shown of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qgis.core import (
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
)
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from ..command_line import CommandLine
from ..program import Message, find_command
from .child import Child, Request
from .editing import CHECKED, DECISION, EditError, Editor, to_hex, value
from .learning import Lesson
from .marking import Mark, around, unsure
from .record import Record, Recording
from .stepping import Stepper
from .tools import outline_band

LEARNED = "learned on this layer"
_CONTEXT = 15  # metres that are shown around a building, beyond half its own size


class Review(QObject):
    """``said`` carries a sentence for the user, and whether it tells of a failure."""

    said = pyqtSignal(str, bool)
    busy_changed = pyqtSignal()
    progressed = pyqtSignal(str, int)
    learned = pyqtSignal()

    def __init__(self, iface: Any, layer: Any) -> None:
        super().__init__()
        canvas = iface.mapCanvas()
        self._canvas, self.layer = canvas, layer
        self._editor, self.record, self.stepper = (
            Editor(layer, iface.setActiveLayer),
            Record(layer),
            Stepper(layer),
        )
        self._imagery, self._model = None, ""
        self._marker: Child | None = None
        self._learner: Child | None = None
        self._current: int | None = None
        self._current_shape: QgsGeometry | None = None
        self._renumbering = QTimer(self, singleShot=True, interval=0, timeout=self._renumber)
        self._unsaved: dict[int, QgsGeometry] = {}
        self._now, self._before = (
            outline_band(canvas, "#ffff00"),
            outline_band(canvas, "#ff40ff", dashed=True),
        )
        self._done = outline_band(canvas, "#00e676", dashed=True, fill=25)
        layer.geometryChanged.connect(self._note_reshaping)
        layer.featureDeleted.connect(self._note_deletion)
        layer.featureAdded.connect(self._note_addition)
        layer.undoStack().indexChanged.connect(self._show_all)
        layer.beforeRollBack.connect(self._stop_work)
        for signal in (layer.afterCommitChanges, layer.afterRollBack, layer.subsetStringChanged):
            signal.connect(self._forget_numbers)
        canvas.destinationCrsChanged.connect(self._show_all)
        self._show_all()

    @property
    def is_marking(self) -> bool:
        return self._marker is not None and self._marker.is_busy

    @property
    def is_learning(self) -> bool:
        return self._learner is not None and self._learner.is_busy

    def use(self, imagery: Any, model: str) -> None:
        """Choose the imagery and the model. The next mark starts a process with them."""
        if (imagery, model) != (self._imagery, self._model):
            self._imagery, self._model = imagery, model
            if self.is_marking:
                self.said.emit("The marks that were waiting have been dropped.", True)
            if self._marker is not None:
                self._marker.stop()
            self._marker = None

    def close(self) -> None:
        self._stop_work()
        self._renumbering.stop()
        self.stepper.stop()
        for band in (self._now, self._before, self._done):
            self._canvas.scene().removeItem(band)
        self.blockSignals(True)
        self._current = None
        self.deleteLater()

    def _stop_work(self) -> None:
        if self.is_marking or self.is_learning:
            self.said.emit("The work that was under way has been dropped.", True)
        for child in filter(None, (self._marker, self._learner)):
            child.stop()

    def _forget_numbers(self) -> None:
        """Wait for a save to end, as QGIS renumbers a shapefile after it says that it has saved."""
        self._current = None
        self.stepper.pause()
        self._renumbering.start()

    def _renumber(self) -> None:
        """Find the current building again, since saving can give every feature another number."""
        buffer = self.layer.editBuffer()
        added = buffer.addedFeatures() if buffer is not None else {}
        self._unsaved = {fid: feature.geometry() for fid, feature in added.items()}
        if (shape := self._current_shape) is not None:
            found = self.layer.getFeatures(QgsFeatureRequest(shape.boundingBox()))
            same = (
                feature
                for feature in found
                if feature.geometry().symDifference(shape).area() < 0.01 * shape.area()
            )
            self._current = next((feature.id() for feature in same), None)
            self._current_shape = None if self._current is None else shape
        self.stepper.read(self._current)
        self._show_all()

    def attempt(self, work: Callable[..., None], *arguments: Any) -> None:
        """Do something for the user, and say why if it cannot be done."""
        try:
            work(*arguments)
        except (EditError, QgsProcessingException) as error:
            self.said.emit(str(error), True)
        except QgsCsException:
            self.said.emit(f"This place lies outside the CRS of {self.layer.name()}.", True)

    def mark(self, action: str, drawn: QgsGeometry) -> None:
        if not self.is_marking:
            self.said.emit("", False)
        mark = Mark(self._editor, self.record, action, self._to_layer(drawn))
        self._ask(Request(mark.question, partial(self._answered, mark.apply)))

    def warm_up(self, shape: QgsGeometry | None = None) -> None:
        """Let the model see a place before the user clicks there."""
        if self._imagery is not None and not self.is_marking and not self.stepper.is_changes:
            middle = (shape or self._view()).centroid()
            self._ask(Request(lambda: {"do": "look", "mark": to_hex(middle)}, lambda _: None))

    def step(self, step: int) -> None:
        if not self.stepper.is_ready:
            raise EditError("The layer is still being read; try again in a moment.")
        if (feature := self.stepper.move(step)) is None:
            if step > 0:
                self._current = self._current_shape = None
            self.said.emit(
                "Nothing is left to review." if step > 0 else "This is the first.", False
            )
        else:
            shape = feature.geometry()
            self._current, self._current_shape = feature.id(), shape
            box = around(self.layer, shape, _CONTEXT)
            box.scale(1.5)
            self._canvas.setExtent(
                self._canvas.mapSettings().layerExtentToOutputExtent(self.layer, box)
            )
            self._canvas.refresh()
            self.said.emit(_describe(feature), False)
            if find_command():
                self.warm_up(shape)
        self._highlight()

    def decide(self, *, keep: bool) -> None:
        """Keep or remove the current building, or accept or reject the current change."""
        editor, fid = self._editor, self._current
        if fid is None or not (feature := self.layer.getFeature(fid)).isValid():
            raise EditError("Step to a building first, with Next.")
        if self.stepper.is_changes:
            with editor.step(f"bldgx: {(decision := 'accept' if keep else 'reject')}"):
                editor.need_field(DECISION, "string")
                editor.set_values(fid, {DECISION: decision})
        elif keep:
            with editor.step("bldgx: keep"):
                editor.need_field(CHECKED, "boolean")
                editor.set_values(fid, {CHECKED: True})
        else:
            with editor.step("bldgx: remove"):
                editor.remove(fid)
            self.record.add("removed", feature.geometry())
        self.step(1)

    def mark_done(self, drawn: QgsGeometry | None = None) -> None:
        """Record an area, by default the map's view, and count the buildings in it as checked."""
        area = self._view() if drawn is None else self._to_layer(drawn)
        found = self.layer.getFeatures(QgsFeatureRequest(area.boundingBox()))
        inside = [
            feature.id() for feature in found if area.contains(feature.geometry().pointOnSurface())
        ]
        with self._editor.step("bldgx: mark an area as done"):
            self._editor.need_field(CHECKED, "boolean")
            for fid in inside:
                self._editor.set_values(fid, {CHECKED: True})
            self.layer.undoStack().push(Recording(self.record, "done", area))
        self._show_all()
        self.said.emit(f"This area is done, with {len(inside):,} buildings.", False)

    def forget_done(self) -> None:
        self.record.forget_last("done")
        self.said.emit("", False)
        self._show_all()

    def learn(self, start: str) -> None:
        """Start learning from the model ``start``, or stop if that is under way."""
        if self._learner is not None and self.is_learning:
            self._learner.stop()
            self.said.emit("Learning was stopped.", False)
            return
        lesson = Lesson(self._editor, self.record, self._view())
        self._learner = child = self._start(start)
        child.progressed.connect(self.progressed)

        def apply(answer: Message) -> None:
            gone, came = lesson.apply(answer)
            self._renumber()
            # The file of the learned model is new, so a process that holds the old one must go.
            self.use(None, "")
            self.learned.emit()
            where = "in the view" if lesson.is_partial else "outside the done areas"
            self.said.emit(
                f"{answer['summary']} {came:,} buildings replace {gone:,} {where}. Undo brings "
                "those back.",
                False,
            )

        def answered(answer: Message) -> None:
            self._answered(apply, answer)
            child.stop()

        def question() -> Message:
            return {**lesson.question(), "unsure": unsure(self.layer, self.record)}

        child.ask(Request(question, answered))
        self.said.emit("Learning takes a minute, and then the buildings are found again.", False)

    def _ask(self, request: Request) -> None:
        if self._marker is None:
            self._marker = self._start(
                str(self.record.model) if self._model == LEARNED else self._model
            )
        self._marker.ask(request)

    def _start(self, model: str) -> Child:
        if (command := find_command()) is None:
            raise EditError('bldgx is not set up; run "Set up bldgx" in the Processing toolbox.')
        if self._imagery is None:
            raise EditError("Choose the imagery first.")
        line = CommandLine("correct", QgsProcessingFeedback())
        image = line.source(self._imagery)
        line.settle_rasters()
        opening = {
            "image": image,
            "image_crs": line.options.get("crs"),
            "model": model,
            "crs": self.layer.crs().toWkt() if self.layer.crs().isValid() else None,
        }
        child = Child(command, opening, line.variables)
        child.busy_changed.connect(self.busy_changed)
        return child

    def _answered(self, apply: Callable[[Message], None], answer: Message) -> None:
        if "error" in answer:
            self.said.emit(answer["error"], True)
        else:
            if answer["warnings"]:
                self.said.emit(" ".join(answer["warnings"]), False)
            self.attempt(apply, answer)

    def _view(self) -> QgsGeometry:
        return self._to_layer(
            QgsGeometry.fromQPolygonF(self._canvas.mapSettings().visiblePolygon()).convexHull()
        )

    def _to_layer(self, shape: QgsGeometry) -> QgsGeometry:
        source, moved = self._canvas.mapSettings().destinationCrs(), QgsGeometry(shape)
        moved.transform(QgsCoordinateTransform(source, self.layer.crs(), QgsProject.instance()))
        return moved

    def _show_all(self, *_: Any) -> None:
        self._done.reset()
        if areas := self.record.shapes("done"):
            self._done.setToGeometry(QgsGeometry.unaryUnion(areas), self.layer)
        self._highlight()

    def _highlight(self) -> None:
        self._now.reset()
        self._before.reset()
        if (
            self._current is not None
            and (feature := self.layer.getFeature(self._current)).isValid()
        ):
            self._now.setToGeometry(feature.geometry(), self.layer)
            self._before.setToGeometry(
                QgsGeometry.fromWkt(value(feature, "before_wkt") or ""), self.layer
            )

    def _note_reshaping(self, fid: int, shape: QgsGeometry) -> None:
        if fid == self._current:
            self._current_shape = QgsGeometry(shape)
        if not self._editor.is_editing and self.layer.isEditCommandActive():
            self.record.add("moved", shape)

    def _note_deletion(self, fid: int) -> None:
        """Remember a building that the user deletes with QGIS's own tools."""
        if not self._editor.is_editing and self.layer.isEditCommandActive():
            saved = self.layer.dataProvider().getFeatures(QgsFeatureRequest(fid))
            for shape in (
                [self._unsaved[fid]] if fid in self._unsaved else map(QgsFeature.geometry, saved)
            ):
                self.record.add("removed", shape)

    def _note_addition(self, fid: int) -> None:
        self._unsaved[fid] = self.layer.getFeature(fid).geometry()


def _describe(feature: Any) -> str:
    words = [value(feature, name) for name in ("status", "detail", DECISION)]
    numbers = {name: value(feature, name) for name in ("quality", "confidence", "area_m2")}
    words += [
        f"{name} {number:.2f}" for name, number in numbers.items() if isinstance(number, float)
    ]
    return ", ".join(str(word) for word in words if word)
