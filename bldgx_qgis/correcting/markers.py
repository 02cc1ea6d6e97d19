"""What the mouse does to a layer under review: it draws outlines, or puts dots."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from qgis.core import QgsCsException, QgsGeometry, QgsProcessingException
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal

from .. import looks
from ..program import Message
from .child import Child, Request
from .editing import EditError, Editor
from .map_view import MapView
from .marking import Mark, Neighbourhood
from .record import Record
from .shapes import ShapeIndex, around, from_hex, ground, to_hex

# The model looks for faint roofs only in a view of at most this many m2.
_LARGEST_VIEW = 400_000
_DOT_REACH = 12  # screen pixels
_QUIET = (EditError, QgsProcessingException, QgsCsException)


class Marker(QObject):
    """Its shapes are in the layer's CRS. ``said`` also tells whether the sentence is a failure."""

    said = pyqtSignal(str, bool)
    busy_changed = pyqtSignal()
    actions: tuple[str, ...] = ()

    def __init__(self, editor: Editor, view: MapView) -> None:
        super().__init__()
        self._editor, self._view, self._layer = editor, view, editor.layer

    @property
    def is_busy(self) -> bool:
        return False

    def use(self, imagery: Any, model: str) -> None:
        """Choose the imagery and the model."""

    def mark(self, action: str, shape: QgsGeometry) -> None:
        raise NotImplementedError

    def preview(self, point: QgsGeometry | None) -> None:
        """Show what a click at the point would add."""

    def close(self) -> None:
        self.deleteLater()


class Dotter(Marker):
    actions = ("add", "remove")

    def mark(self, action: str, shape: QgsGeometry) -> None:
        point, reach = shape.centroid(), _DOT_REACH * self._view.pixel_size()
        near = self._layer.getFeatures(point.boundingBox().buffered(reach))
        nearest = min(near, key=lambda dot: dot.geometry().distance(point), default=None)
        if action == "remove" and nearest is None:
            raise EditError("There is no dot here.")
        if action == "add" and nearest and nearest.geometry().distance(point) < reach / 2:
            raise EditError("There is a dot here already.")
        with self._editor.step(f"{action} a dot", point):
            if action == "add":
                self._editor.add(point, {})
            elif nearest is not None:
                self._editor.remove(nearest.id())


class Outliner(Marker):
    """Lets bldgx follow the marks, and shows what it would draw before the user clicks."""

    actions = ("add", "remove", "split", "merge")

    def __init__(self, editor: Editor, view: MapView, record: Record) -> None:
        super().__init__(editor, view)
        self._record, self._setting = record, (None, "")
        self._child: Child | None = None
        self._hovered: QgsGeometry | None = None
        self._shown_click: QgsGeometry | None = None
        self._found: list[tuple[QgsGeometry, QgsGeometry]] = []
        self.candidates: list[tuple[QgsGeometry, QgsGeometry]] = []
        self._faint = view.band(looks.FAINT.colour, dashed=True)
        self._preview = view.band("#ffffff", fill=50)
        self._looking = QTimer(self, singleShot=True, interval=150, timeout=self._look)
        self._sifting = QTimer(self, singleShot=True, interval=0, timeout=self._sift)
        view.moved.connect(self._looking.start)
        self._layer.undoStack().indexChanged.connect(self._note_edit)
        self._layer.beforeRollBack.connect(self._drop)

    @property
    def is_busy(self) -> bool:
        return self._child is not None and self._child.is_busy

    @property
    def is_idle(self) -> bool:
        return not self._looking.isActive() and (self._child is None or self._child.is_idle)

    def use(self, imagery: Any, model: str) -> None:
        if (imagery, model) != self._setting:
            self._drop()
            self._setting, self._child, self._found = (imagery, model), None, []
            self._sift()
            self._looking.start()

    def mark(self, action: str, shape: QgsGeometry) -> None:
        if action == "add" and shape.area() <= 0:
            # The user gets the outline that is shown, though the pointer may have moved a little.
            shape = self._shown_click or self._snapped(shape)
        mark = Mark(self._editor, self._record, action, shape)
        self._ask(mark.question, lambda answer: self.said.emit(mark.apply(answer), False))

    def preview(self, point: QgsGeometry | None) -> None:
        self._hovered, self._shown_click = point, None
        self._preview.show([])
        if point is None or not self._is_near:
            return
        mark = Mark(self._editor, self._record, "add", self._snapped(point))

        def show(answer: Message) -> None:
            mark.check(answer)
            if self._hovered is point:
                self._shown_click = mark.shape
                self._preview.show([mark.outline(answer)])

        with suppress(*_QUIET):
            self._ask(mark.question, show, "preview")

    def close(self) -> None:
        self._drop()
        self._looking.stop()
        self._sifting.stop()
        super().close()

    @property
    def _is_near(self) -> bool:
        with suppress(QgsCsException):
            return bool(ground(self._layer).measureArea(self._view.area()) < _LARGEST_VIEW)
        return False

    def _snapped(self, point: QgsGeometry) -> QgsGeometry:
        return next((click for click, outline in self.candidates if outline.contains(point)), point)

    def _look(self) -> None:
        self.preview(None)
        if not self._is_near:
            return
        view = self._view.area()

        def question() -> Message:
            near = Neighbourhood(self._layer, around(self._layer, view, 50))
            return {"do": "look", "view": to_hex(view), "buildings": near.rows()}

        def take(answer: Message) -> None:
            self._found = [
                (from_hex(click), from_hex(shape)) for click, shape in answer["candidates"]
            ]
            self._sift()

        with suppress(*_QUIET):
            self._ask(question, take, "look")

    def _note_edit(self) -> None:
        self.preview(None)
        self._sifting.start()

    def _sift(self) -> None:
        """Show the faint roofs on which the user has not yet decided."""
        self.candidates = []
        if self._found:
            decided = ShapeIndex(self._record.shapes("done") + self._record.shapes("removed"))
            for click, outline in self._found:
                near = (each.geometry() for each in self._layer.getFeatures(outline.boundingBox()))
                if not decided.meeting(click) and ShapeIndex(near).share_of(outline) < 0.25:
                    self.candidates.append((click, outline))
        self._faint.show([outline for _, outline in self.candidates])

    def _ask(
        self, question: Callable[[], Message], take: Callable[[Message], None], topic: str = ""
    ) -> None:
        if self._child is None:
            self._child = Child(self._layer, *self._setting)
            self._child.busy_changed.connect(self.busy_changed)
        self._child.ask(Request(question, partial(self._answered, take, topic), topic))

    def _answered(self, take: Callable[[Message], None], topic: str, answer: Message) -> None:
        try:
            if "error" in answer:
                raise EditError(answer["error"])
            take(answer)
        except EditError as error:
            if not topic:
                self.said.emit(str(error), True)
        if answer.get("warnings"):
            self.said.emit(" ".join(answer["warnings"]), False)

    def _drop(self) -> None:
        if self.is_busy:
            self.said.emit("The marks that were waiting have been dropped.", True)
        if self._child is not None:
            self._child.stop()
