"""The dock widget. It holds the pages, and leads buttons, keys and the mouse to their review."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qgis.core import QgsProcessingException, QgsProject
from qgis.gui import QgsDockWidget
from qgis.PyQt.QtCore import QEvent, QSize, Qt, QTimer
from qgis.PyQt.QtWidgets import (
    QAction,
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QScrollArea,
    QTabWidget,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from ..correcting.building_review import BuildingReview
from ..correcting.editing import EditError
from ..correcting.keeping import is_temporary
from ..correcting.review import Review
from ..correcting.tools import MarkTool
from .actions import ACTIONS, icon
from .count_page import CountPage
from .jobs import Jobs
from .page import Page
from .pages import ComparePage, CorrectPage, FindPage
from .widgets import LayerBox, ModelBox, is_imagery, show_manual

_KEYS = {action.key: name for name, action in ACTIONS.items() if action.key}
_KEY_EVENTS = (QEvent.Type.KeyPress, QEvent.Type.KeyRelease, QEvent.Type.ShortcutOverride)


class Panel(QgsDockWidget):
    def __init__(self, iface: Any) -> None:
        super().__init__("bldgx", iface.mainWindow())
        self.setObjectName("bldgx_correct")
        self._iface, self.canvas = iface, iface.mapCanvas()
        self.review: Review | None = None
        self.runner, self.icon_size = Jobs(), QSize(*[self.fontMetrics().height() * 3 // 2] * 2)
        self.commands = {name: self._command(name) for name in ACTIONS}
        self._tools = {name: self._tool(name) for name, action in ACTIONS.items() if action.shapes}
        self.imagery, self.model = LayerBox(is_imagery), ModelBox()
        self.tabs = QTabWidget(focusPolicy=Qt.FocusPolicy.NoFocus)
        self._status = QLabel(
            objectName="status", wordWrap=True, textFormat=Qt.TextFormat.PlainText
        )
        self._busy = QProgressBar()
        self._lay_out()
        # A box may pass over an unsuitable layer while a new one is added, so opening waits.
        self._opening = QTimer(self, singleShot=True, timeout=self._open)
        for box in self.findChildren(LayerBox):
            box.layerChanged.connect(lambda _: self._opening.start(0))
        self.tabs.currentChanged.connect(self._turn_page)
        self.model.chosen.connect(self._use)
        self.runner.said.connect(self._say)
        self.runner.progressed.connect(self.show_progress)
        self.runner.changed.connect(self._refresh)
        QgsProject.instance().layerWillBeRemoved[str].connect(self._leave)
        self._listened = [self.canvas, iface.layerTreeView(), *self.findChildren(QComboBox)]
        for widget in self._listened:
            widget.installEventFilter(self)

    @property
    def page(self) -> Page:
        return self.tabs.currentWidget()

    def unload(self) -> None:
        self._close_review()
        self.runner.stop()
        for widget in self._listened:
            widget.removeEventFilter(self)
        for tool in self._tools.values():
            self.canvas.scene().removeItem(tool.band)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._open()

    def hideEvent(self, event: Any) -> None:
        super().hideEvent(event)
        self._open()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """Take the review's keys, unless coordinates are being typed. A held key acts once."""
        if self.review is None:
            return False
        if event.type() == QEvent.Type.FocusOut:
            self.show_fills(True)
        if event.type() not in _KEY_EVENTS:
            return False
        name, modifiers = _KEYS.get(event.text().upper()), Qt.KeyboardModifier
        is_command = event.modifiers() & (modifiers.ControlModifier | modifiers.AltModifier)
        if name is None or is_command or self._iface.cadDockWidget().cadEnabled():
            return False
        if event.type() != QEvent.Type.ShortcutOverride and not event.isAutoRepeat():
            if name == "peek":
                self.show_fills(event.type() == QEvent.Type.KeyRelease)
            elif event.type() == QEvent.Type.KeyPress:
                self.commands[name].trigger()
        event.accept()
        return True

    def show_fills(self, is_filled: bool) -> None:
        if self.review is not None:
            self.review.show_fills(is_filled)

    def show_progress(self, stage: str, percent: int) -> None:
        self._busy.setRange(0, 100)
        self._busy.setValue(percent)
        self._busy.setFormat(f"{stage}: %p%")

    def _command(self, name: str) -> QAction:
        title, key, hint, shapes = ACTIONS[name]
        tip = f"<b>{title}</b>{f' ({key})' * bool(key)}<br>{hint}"
        command = QAction(icon(name), title, self, toolTip=tip, checkable=bool(shapes))
        command.setIconText(f"{title} ({key})" if key else title)
        command.triggered.connect(partial(self._trigger, name))
        return command

    def _tool(self, name: str) -> MarkTool:
        tool = MarkTool(self.canvas, ACTIONS[name].shapes)
        tool.setAction(self.commands[name])
        tool.drawn.connect(partial(self._mark, name))
        if name == "add":
            tool.right_clicked.connect(partial(self._mark, "remove"))
            tool.rested.connect(self._preview)
        return tool

    def _lay_out(self) -> None:
        correct, count = CorrectPage(self), CountPage(self)
        for page in (FindPage(self, correct, count), correct, ComparePage(self), count):
            self.tabs.addTab(page, page.title)
        form, work, column = QFormLayout(), QHBoxLayout(), QVBoxLayout(content := QWidget())
        for title, box in (("Imagery", self.imagery), ("Model", self.model)):
            box.setObjectName(title.lower())
            form.addRow(title, box)
        self._stop = QToolButton(objectName="stop", focusPolicy=Qt.FocusPolicy.NoFocus)
        self._stop.setDefaultAction(self.commands["stop"])
        work.addWidget(self._busy)
        work.addWidget(self._stop)
        manual = QLabel(
            '<a href="manual">Manual</a>',
            objectName="manual",
            alignment=Qt.AlignmentFlag.AlignRight,
        )
        manual.linkActivated.connect(lambda _: show_manual(self))
        column.addLayout(form)
        column.addWidget(self.tabs)
        column.addLayout(work)
        column.addWidget(self._status)
        column.addStretch()
        column.addWidget(manual)
        area = QScrollArea(
            widgetResizable=True,
            frameShape=QFrame.Shape.NoFrame,
            focusPolicy=Qt.FocusPolicy.NoFocus,
        )
        area.setWidget(content)
        # The panel keeps one width, since the map would otherwise change under the pointer.
        area.setMinimumWidth(
            content.minimumSizeHint().width() + area.verticalScrollBar().sizeHint().width()
        )
        self.setWidget(area)
        self._fit_page()

    def _fit_page(self) -> None:
        """A tab widget would be as high as its highest page."""
        self.tabs.setFixedHeight(
            self.page.sizeHint().height() + self.tabs.tabBar().sizeHint().height() + 8
        )

    def _turn_page(self) -> None:
        self._fit_page()
        self._say("", False)
        self._open()

    def _trigger(self, name: str, *_: Any) -> None:
        review = self.review
        if name == "stop":
            self.runner.stop()
            if isinstance(review, BuildingReview):
                review.stop_learning()
        elif name in self.page.jobs:
            self._attempt(self.page.jobs[name])
        elif review is not None and name in self._tools:
            self._pick(name)
            self._say(ACTIONS[name].hint, False)
        elif review is not None and name in review.actions:
            if (
                name in ("next", "done")
                and review.marker
                and self.canvas.mapTool() not in self._tools.values()
            ):
                self._pick("add")
            review.attempt(review.actions[name])
        self.canvas.setFocus()

    def _attempt(self, work: Callable[[], None]) -> None:
        try:
            work()
        except (EditError, QgsProcessingException) as error:
            self._say(str(error), True)

    def _pick(self, name: str) -> None:
        self.canvas.setMapTool(self._tools[name])
        self.commands[name].setChecked(True)

    def _mark(self, action: str, shape: Any) -> None:
        if (review := self.review) is not None:
            review.attempt(review.mark, action, shape)

    def _preview(self, point: Any) -> None:
        if self.review is not None:
            self.review.preview(point)

    def _open(self) -> None:
        layers = [None] if self.isHidden() else self.page.layers()
        if self.review is None or self.review.layers != layers:
            if self.review is not None and self.review.is_marking:
                # The clicks that the user has made are followed first.
                self._opening.start(50)
                return
            self._close_review()
            if all(layer is not None and layer.isValid() for layer in layers):
                self._attempt(self._open_review)
        self._use()
        self._refresh()

    def _open_review(self) -> None:
        self.review = review = self.page.open(self._iface)
        review.said.connect(self._say)
        review.changed.connect(self._refresh)
        if not self._status.text():
            self._say("Press N to begin.", False)
        self.canvas.setFocus()

    def _leave(self, layer_id: str) -> None:
        if self.review is not None and layer_id in (layer.id() for layer in self.review.layers):
            self._say("", False)
            self._close_review()
            self._refresh()

    def _close_review(self) -> None:
        review, self.review = self.review, None
        if review is not None:
            review.close()
        for tool in self._tools.values():
            self.canvas.unsetMapTool(tool)

    def _use(self) -> None:
        if isinstance(self.review, BuildingReview):
            self.review.start = self.model.start
        if self.review is not None:
            self.review.use(self.imagery.currentLayer(), self.model.model)

    def _refresh(self) -> None:
        review = self.review
        is_learning = isinstance(review, BuildingReview) and review.is_learning
        is_working = is_learning or self.runner.is_busy
        usable = {"stop", *(() if is_working else self.page.jobs)}
        if review is not None:
            usable |= {"peek", "more", *review.actions}
            unusable = {
                "undo": not review.layer.undoStack().canUndo(),
                "save": not (review.layer.isModified() or is_temporary(review.layer)),
                "learn": is_working,
            }
            usable -= {name for name, is_so in unusable.items() if is_so}
        for name, command in self.commands.items():
            command.setEnabled(name in usable)
        for name in ("learn", "apply", "discard"):
            self.findChild(QToolButton, name).setVisible(("apply" in usable) != (name == "learn"))
        self._busy.setVisible(is_working or (review is not None and review.is_busy))
        self._stop.setVisible(is_working)
        if not is_working:
            self._busy.setRange(0, 0)
        total = len(review.walk.order) if review is not None else 0
        done = total - len(review.walk.open) if review is not None else 0
        self.page.progress.setRange(0, max(total, 1))
        self.page.progress.setValue(done)
        self.page.progress.setFormat(
            f"{done:,} of {total:,} {review.progress_words}" if review else ""
        )

    def _say(self, text: str, is_failure: bool) -> None:
        self._status.setText(text)
        self._status.setStyleSheet("color: #d55e00" if is_failure else "")
