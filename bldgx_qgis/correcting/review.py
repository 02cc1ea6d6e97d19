"""What every review shares: one layer that is edited, and a walk from stop to stop."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from qgis.core import QgsCsException, QgsGeometry, QgsProcessingException, QgsProject, QgsRectangle
from qgis.PyQt.QtCore import QObject, QTimer, pyqtSignal
from qgis.PyQt.QtGui import QColor

from .. import looks
from .editing import EditError, Editor
from .keeping import is_temporary, offer_to_keep
from .map_view import MapView
from .markers import Marker
from .screens import FRAME
from .walks import Walk

# A stop is too small to judge if the map shows this many times the ground that it needs.
_TOO_FAR = 6
# A key that comes sooner after a new stop is a double tap, since nobody has looked yet.
SECONDS_TO_LOOK = 0.35


class Review(QObject):
    """``actions`` holds what the user can do, by name. ``said`` also tells of a failure."""

    said = pyqtSignal(str, bool)
    changed = pyqtSignal()
    # These are the layer's name in a GeoPackage, and the words after "3 of 8".
    table, progress_words = "buildings", ""
    walk: Walk

    def __init__(self, iface: Any, layer: Any) -> None:
        super().__init__()
        self._iface, self.layer = iface, layer
        self.view, self._editor = MapView(iface.mapCanvas(), layer), Editor(layer, self._begin_step)
        self.marker: Marker | None = None
        self.actions: dict[str, Callable[[], None]] = {
            "next": partial(self.step, 1),
            "previous": partial(self.step, -1),
            "undo": self._undo,
            "save": self._save,
        }
        self._stop = self.view.band("#ffffff")
        self._stop.item.setSecondaryStrokeColor(QColor("#404040"))
        self._undone: tuple[Any, QgsGeometry] | None = None
        self._waiting: list[Callable[[], None]] = []
        self._shown_at = 0.0
        self._is_filled, self._is_closed = True, False
        self._settling = QTimer(self, singleShot=True, interval=0, timeout=self._settle)
        layer.undoStack().indexChanged.connect(self._note_edit)
        layer.afterRollBack.connect(self._note_rollback)
        layer.updatedFields.connect(self._restyle)

    def _start(self, walk: Walk, marker: Marker | None = None) -> None:
        self.walk, self.marker = walk, marker
        walk.changed.connect(self._note_edit)
        if marker is not None:
            marker.said.connect(self._pass_on)
            marker.busy_changed.connect(self._note_edit)
            self.actions.update(dict.fromkeys(marker.actions, lambda: None))
        self._restyle()

    @property
    def layers(self) -> list[Any]:
        """All the layers without which this review cannot go on."""
        return list(dict.fromkeys([self.layer, self.walk.layer]))

    @property
    def is_marking(self) -> bool:
        return self.marker is not None and (self.marker.is_busy or self._save in self._waiting)

    @property
    def is_busy(self) -> bool:
        return not self.walk.is_ready or (self.marker is not None and self.marker.is_busy)

    def use(self, imagery: Any, model: str) -> None:
        if self.marker is not None:
            self.marker.use(imagery, model)

    def attempt(self, work: Callable[..., None], *arguments: Any) -> None:
        """Do something for the user, and say why if it cannot be done."""
        try:
            work(*arguments)
        except (EditError, QgsProcessingException) as error:
            self.said.emit(str(error), True)
        except QgsCsException:
            self.said.emit(f"This place lies outside the CRS of {self.layer.name()}.", True)

    def mark(self, action: str, drawn: QgsGeometry) -> None:
        if self.marker is not None:
            self._keep()
            self.marker.mark(action, self.view.to_layer(drawn))

    def preview(self, point: QgsGeometry | None) -> None:
        with suppress(QgsCsException):
            if self.marker is not None:
                self.marker.preview(point and self.view.to_layer(point))

    def show_fills(self, is_filled: bool) -> None:
        if is_filled != self._is_filled:
            self._is_filled = is_filled
            self._restyle()

    def step(self, step: int) -> None:
        if self._postponed(partial(self.step, step)):
            return
        if self.walk.move(step):
            self._show_stop()
        else:
            self.said.emit(self._ending() if step > 0 else "This is the first.", False)
        self._settle()

    def close(self) -> None:
        self._is_closed = True
        self._settling.stop()
        if self.marker is not None:
            self.marker.close()
        self.walk.stop()
        self.view.close()
        self.blockSignals(True)
        self.deleteLater()

    def _shape(self) -> QgsGeometry:
        """Return the present stop in the CRS of the edited layer, or a null geometry."""
        return QgsGeometry() if self.walk.current is None else self.walk.shape(self.walk.current)

    def _frame(self, shape: QgsGeometry) -> Any:
        """Return the box that the map shows of a stop."""
        return shape.boundingBox().scaled(FRAME)

    def _describe(self) -> str:
        raise NotImplementedError

    def _ending(self) -> str:
        raise NotImplementedError

    def _is_too_far(self, shape: QgsGeometry) -> bool:
        needed, shown = self._frame(shape), self.view.area().boundingBox()
        return bool(
            min(shown.width() / needed.width(), shown.height() / needed.height()) ** 2 > _TOO_FAR
        )

    def _show_stop(self, first_words: str = "") -> None:
        self._reveal()
        self.view.frame(self._frame(self._shape()))
        self._shown_at = time.monotonic()
        self.said.emit(f"{first_words} {self._describe()}".strip(), False)

    def _return_to_stop(self) -> None:
        """Show what a key would have decided, instead of deciding on it unseen."""
        if self.walk.current is None:
            self.step(1)
        else:
            self._show_stop("Nothing was changed, as this was not in view.")

    def _postponed(self, work: Callable[[], None]) -> bool:
        """Let a key wait for the marks that came before it, and for the layer to be read."""
        self._waiting += [work] * self.is_busy
        return self.is_busy

    def _is_too_soon(self, decide: Callable[[], None]) -> bool:
        return self._postponed(decide) or time.monotonic() - self._shown_at < SECONDS_TO_LOOK

    def _keep(self, *, asks_again: bool = False) -> None:
        if (
            offer_to_keep(self.layer, self._iface.mainWindow(), self.table, asks_again=asks_again)
            and self.walk.layer is self.layer
        ):
            self.walk.renumber()

    def _reveal(self) -> None:
        if node := QgsProject.instance().layerTreeRoot().findLayer(self.layer):
            node.setItemVisibilityCheckedParentRecursive(True)

    def _begin_step(self, place: QgsGeometry) -> None:
        """QGIS's Undo applies to the active layer, and is to lead back to this place."""
        self._iface.setActiveLayer(self.layer)
        self._reveal()
        undone = self.walk.current, place
        self._editor.also(lambda: None, lambda: setattr(self, "_undone", undone))

    def _undo(self) -> None:
        if not self._postponed(self._undo):
            self.layer.undoStack().undo()

    def _save(self) -> None:
        if self._postponed(self._save):
            return
        self._keep(asks_again=True)
        layer, shown = self.layer, self._count_filtered()
        if layer.isModified() and not layer.commitChanges(False):
            raise EditError(f"QGIS could not save: {' '.join(layer.commitErrors())}")
        if is_temporary(layer):
            raise EditError(f"{layer.name()} is still a temporary layer, which QGIS will delete.")
        hidden = max(shown - self._count_filtered(), 0)
        self.said.emit(
            f"{layer.name()} is saved."
            + f" Its filter now hides {hidden:,} that you drew or changed." * bool(hidden),
            False,
        )

    def _count_filtered(self) -> int:
        """QGIS 3.44's own count includes the features just saved, even if the filter hides them."""
        return len(self.layer.allFeatureIds()) if self.layer.subsetString() else 0

    def _pass_on(self, text: str, is_failure: bool) -> None:
        if is_failure:
            # Whoever has pressed a key ahead must see the failure first, but may still save.
            self._waiting = [work for work in self._waiting if work == self._save]
        self.said.emit(text, is_failure)

    def _restyle(self) -> None:
        if not self._is_closed:
            self.view.restyle(self._style(), is_filled=self._is_filled)

    def _style(self) -> str:
        return looks.review_style(self.layer, is_filled=True) if self.table == "buildings" else ""

    def _note_edit(self) -> None:
        if not self._is_closed:
            self._settling.start()

    def _note_rollback(self) -> None:
        self._undone = self.walk.current = None
        self._note_edit()

    def _settle(self) -> None:
        """Bring the map and the panel up to date, once an edit or an undo is complete."""
        undone, self._undone = self._undone, None
        if undone is not None:
            self.attempt(self._go_back, *undone)
        self._highlight()
        self.changed.emit()
        while self._waiting and not self.is_busy:
            self.attempt(self._waiting.pop(0))

    def _go_back(self, stop: Any, place: QgsGeometry) -> None:
        is_new_stop = stop != self.walk.current and stop in self.walk.order
        if is_new_stop:
            self.walk.current = stop
            self._show_stop("Undone.")
        else:
            self.said.emit("Undone.", False)
        if not self.view.area().intersects(place):
            box, middle = self.view.area().boundingBox(), place.centroid().asPoint()
            self.view.frame(QgsRectangle.fromCenterAndSize(middle, box.width(), box.height()))

    def _highlight(self) -> None:
        self._stop.show([self._shape()])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
