"""Reviews a layer of buildings, a screen at a time."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsFeature, QgsGeometry, QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import pyqtSignal

from .. import looks
from ..program import Message
from .child import Child, Request
from .editing import CHECKED, EditError, Editor, is_set, is_settled, value
from .learning import Lesson
from .markers import Outliner
from .record import Record
from .review import Review, counted
from .walks import ScreenWalk, doubt


def mark_done(editor: Editor, record: Record, area: QgsGeometry, buildings: list[Any]) -> None:
    """Within a step, note that the area is right as it is."""
    for building in buildings:
        editor.need_field(CHECKED)
        if not is_set(building, CHECKED):
            editor.set_values(building.id(), {CHECKED: True})
    record.add(editor, "done", area)


class BuildingReview(Review):
    progress_words = "screens done"
    progressed = pyqtSignal(str, int)
    learned = pyqtSignal()
    walk: ScreenWalk

    def __init__(self, iface: Any, layer: Any) -> None:
        super().__init__(iface, layer)
        self.record, self._imagery, self.start = Record.of(layer), False, ""
        self._learner: Child | None = None
        self._done = self.view.band(looks.STATES["kept"].colour, dashed=True)
        self._going, self._coming = (
            self.view.band("#ff3030", fill=60),
            self.view.band("#30ff30", fill=40),
        )
        self._drawn_areas = -1
        self.actions.update(
            done=self._finish, learn=self._learn, reopen=self._reopen, areas=self._export
        )
        layer.beforeRollBack.connect(self.stop_learning)
        walk = ScreenWalk(layer, self.record, iface.mapCanvas())
        self._start(walk, Outliner(self._editor, self.view, self.record))

    @property
    def is_learning(self) -> bool:
        return self._learner is not None

    def use(self, imagery: Any, model: str) -> None:
        super().use(imagery, model)
        if imagery is not self._imagery:
            self._imagery = imagery
            self.walk.cover(imagery)

    def stop_learning(self) -> None:
        learner, self._learner = self._learner, None
        if learner is not None:
            learner.stop()
            self.said.emit("Learning was stopped.", False)
        self._note_edit()

    def close(self) -> None:
        self.stop_learning()
        super().close()

    def _finish(self) -> None:
        """Mark the screen as done if all of it is in view, and otherwise only the view."""
        if self._is_too_soon(self._finish):
            return None
        screen, view = self._shape(), self.view.area()
        if not self.walk.order or self._is_too_far(screen or self.walk.shape(self.walk.order[0])):
            return self._return_to_stop()
        self._keep()
        area = screen if screen and view.contains(screen) else view
        with self._editor.step("done", area):
            if not self.record.shapes("screen"):
                self.record.add(self._editor, "screen", self.walk.shape((0, 0)))
            mark_done(self._editor, self.record, area, self.walk.buildings(area))
        if self.walk.current in self.walk.open:
            return self._show_stop("That view is done.")
        return self.step(1)

    def _reopen(self) -> None:
        count = self.record.forget_done(self.view.area())
        self.said.emit(f"Reopened {counted(count, 'done area')} in the view.", False)

    def _export(self) -> None:
        """Add the done areas as a scratch layer, to serve as the area of Fine-tune or of Count."""
        if not (areas := self.record.shapes("done")):
            raise EditError("No screen is done yet.")
        layer = QgsVectorLayer("Polygon", f"{self.layer.name()}_done", "memory")
        layer.setCrs(self.layer.crs())
        for area in areas:
            feature = QgsFeature()
            feature.setGeometry(area)
            layer.dataProvider().addFeature(feature)
        layer.setOpacity(0.3)
        QgsProject.instance().addMapLayer(layer)

    def _learn(self) -> None:
        if self.is_learning or self._postponed(self._learn):
            return
        self._keep()
        lesson = Lesson(self._editor, self.record, self.walk.area, self.view.area())
        self._offer(None)
        self._learner = child = Child(self.layer, self._imagery, self.start)
        child.progressed.connect(self.progressed)

        def answered(answer: Message) -> None:
            child.stop()
            self._learner, lesson.answer = None, answer
            self._offer(lesson if answer.get("has_gained") else None)
            self.said.emit(answer.get("error") or lesson.in_words(), "error" in answer)
            if shapes := [*self._going.shapes, *self._coming.shapes]:
                self.view.frame(QgsGeometry.collectGeometry(shapes).boundingBox().scaled(1.5))

        self.said.emit("Learning takes a minute or two. You can go on meanwhile.", False)
        child.ask(Request(lesson.question, answered))

    def _offer(self, lesson: Lesson | None) -> None:
        """Show what a lesson would change, or with None take that off the map."""
        going, coming = lesson.proposed() if lesson else ([], [])
        self._going.show(going)
        self._coming.show(coming)

        def apply() -> None:
            self.said.emit(lesson.apply() if lesson else "", False)
            self._offer(None)
            self.walk.read()
            # The file of the learned model is new, so a process that holds the old one must go.
            super(BuildingReview, self).use(None, "")
            self.learned.emit()

        def discard() -> None:
            self._offer(None)
            self.said.emit("Nothing was changed.", False)

        for name, work in (("apply", apply), ("discard", discard)):
            self.actions.pop(name, None)
            self.actions.update({name: work} if lesson else {})
        self._note_edit()

    def _describe(self) -> str:
        buildings = self.walk.buildings(self._shape())
        left = [each for each in buildings if not is_settled(each)]
        if self.walk.current not in self.walk.open:
            return f"This screen is done. It has {counted(len(buildings), 'building')}."
        if not buildings:
            return "This screen has no outline. Click any roof that you see, and press D."
        doubtful = sum(
            doubt(each) >= 1 - looks.DOUBTFUL for each in left if value(each, "quality") is not None
        )
        return (
            f"This screen has {counted(len(buildings), 'building')}"
            + f", {doubtful:,} of them doubtful" * bool(doubtful)
            + ". Click a roof to draw it, right-click an outline to remove it, and press D when "
            "all is right."
        )

    def _ending(self) -> str:
        if not self.walk.order:
            return "There is no ground to review; choose the imagery."
        return "Every screen is done." + " Save your work." * self.layer.isModified()

    def _highlight(self) -> None:
        super()._highlight()
        if len(areas := self.record.shapes("done")) != self._drawn_areas:
            self._drawn_areas = len(areas)
            self._done.show(areas)
