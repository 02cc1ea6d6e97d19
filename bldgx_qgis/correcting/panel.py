"""The dock widget: its layers, buttons and keys. ``Review`` does the work."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qgis.core import QgsFeature, QgsMapLayerProxyModel, QgsProject, QgsVectorLayer
from qgis.gui import QgsDockWidget, QgsMapLayerComboBox
from qgis.PyQt.QtCore import QEvent, Qt
from qgis.PyQt.QtWidgets import (
    QAction,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QGridLayout,
    QLabel,
    QProgressBar,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from .editing import EditError
from .review import LEARNED, Review
from .tools import MarkTool

_OTHER_MODEL = "another file..."
_TOOLS = {
    "add": ("Add", "1", ("point", "box"), "Click a building, or drag a box around it."),
    "remove": ("Remove", "2", ("point",), "Click a building that is not there."),
    "split": ("Split", "3", ("line",), "Drag a line along the wall between two buildings."),
    "merge": ("Merge", "4", ("line",), "Drag a line through the parts of one building."),
    "done": ("Draw a done area", "5", ("box",), "Drag a box in which every building is right."),
}
_BUTTONS: dict[str, tuple[str, str, str, Callable[[Review], None]]] = {
    "previous": ("Previous", "P", "Go back one step.", lambda review: review.step(-1)),
    "next": (
        "Next",
        "N",
        "Go to the most doubtful one that is left.",
        lambda review: review.step(1),
    ),
    "keep": ("Keep it", "K", "This one is right.", lambda review: review.decide(keep=True)),
    "drop": ("Remove it", "X", "This one is wrong.", lambda review: review.decide(keep=False)),
    "view_done": (
        "Mark this area as done",
        "",
        "Every building in the view is right.",
        Review.mark_done,
    ),
    "forget": ("Forget the last area", "", "Take the latest done area back.", Review.forget_done),
}
_FOR_BUILDINGS = (*_TOOLS, "view_done", "forget", "export", "learn")


class Panel(QgsDockWidget):
    def __init__(self, iface: Any) -> None:
        super().__init__("Correct buildings", iface.mainWindow())
        self.setObjectName("bldgx_correct")
        self._iface, self._canvas = iface, iface.mapCanvas()
        self.review: Review | None = None
        self._actions: dict[str, QAction] = {}
        self._keys: dict[str, QAction] = {}
        self._tools: list[MarkTool] = []
        self._start = "accurate"
        self._layers, self._imagery = QgsMapLayerComboBox(), QgsMapLayerComboBox()
        self._model = QComboBox()
        self._layers.setFilters(QgsMapLayerProxyModel.Filter.PolygonLayer)
        self._imagery.setFilters(QgsMapLayerProxyModel.Filter.RasterLayer)
        self._model.addItems(["accurate", "fast", _OTHER_MODEL])
        self._progress = QProgressBar(objectName="progress")
        self._busy = QProgressBar(visible=False)
        self._status = QLabel(
            objectName="status", wordWrap=True, textFormat=Qt.TextFormat.PlainText
        )
        self._add_actions()
        self._lay_out()
        self._layers.layerChanged.connect(self._open)
        self._imagery.layerChanged.connect(self._use)
        self._model.activated.connect(self._choose_model)
        QgsProject.instance().layerWillBeRemoved[str].connect(self._leave)
        self._canvas.installEventFilter(self)

    def unload(self) -> None:
        self._close_review()
        self._canvas.removeEventFilter(self)
        for tool in self._tools:
            self._canvas.unsetMapTool(tool)
            self._canvas.scene().removeItem(tool.band)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._open()

    def hideEvent(self, event: Any) -> None:
        super().hideEvent(event)
        self._open()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """Take the panel's keys while the map has the focus, unless coordinates are being typed."""
        if self.review is None or event.type() not in (
            QEvent.Type.KeyPress,
            QEvent.Type.ShortcutOverride,
        ):
            return False
        action = self._keys.get(event.text().upper())
        is_command = event.modifiers() & (
            Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.AltModifier
        )
        if action is None or is_command or self._iface.cadDockWidget().cadEnabled():
            return False
        if event.type() == QEvent.Type.KeyPress:
            action.trigger()
        event.accept()
        return True

    def _add_actions(self) -> None:
        for name, (title, key, shapes, hint) in _TOOLS.items():
            self._tools.append(tool := MarkTool(self._canvas, shapes, partial(self._drawn, name)))
            tool.setAction(
                self._add_action(name, title, key, hint, partial(self._pick, tool, hint))
            )
            self._actions[name].setCheckable(True)
        for name, (title, key, hint, work) in _BUTTONS.items():
            self._add_action(name, title, key, hint, work)
        hint = "Add the done areas to the project."
        self._add_action("export", "Areas as a layer", "", hint, _export_areas)
        hint = "Fine-tune on the done areas, and find the rest again."
        self._add_action("learn", "Learn", "", hint, lambda review: review.learn(self._start))

    def _lay_out(self) -> None:
        form, grid, column = QFormLayout(), QGridLayout(), QVBoxLayout()
        for title, box in (
            ("Buildings", self._layers),
            ("Imagery", self._imagery),
            ("Model", self._model),
        ):
            box.setObjectName(title.lower())
            form.addRow(title, box)
        rows = (
            "Correct",
            ("add", "remove"),
            ("split", "merge"),
            "Review",
            ("previous", "next"),
            ("keep", "drop"),
            self._progress,
            "Teach the model",
            ("view_done", "done"),
            ("forget", "export"),
            ("learn",),
            self._busy,
        )
        for row, content in enumerate(rows):
            if not isinstance(content, tuple):
                widget = QLabel(f"<b>{content}</b>") if isinstance(content, str) else content
                grid.addWidget(widget, row, 0, 1, 2)
                continue
            for place, name in enumerate(content):
                button = QToolButton(objectName=name, focusPolicy=Qt.FocusPolicy.NoFocus)
                button.setDefaultAction(self._actions[name])
                button.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
                grid.addWidget(button, row, place, 1, 2 // len(content))
        column.addLayout(form)
        column.addLayout(grid)
        column.addWidget(self._status)
        column.addStretch()
        self.setWidget(QWidget())
        self.widget().setLayout(column)

    def _add_action(
        self, name: str, title: str, key: str, hint: str, work: Callable[[Review], None]
    ) -> QAction:
        def triggered() -> None:
            if self.review is not None:
                self.review.attempt(work, self.review)
            self._canvas.setFocus()

        self._actions[name] = action = QAction(
            f"{title} ({key})" if key else title, self, toolTip=hint
        )
        action.triggered.connect(triggered)
        if key:
            self._keys[key] = action
        return action

    def _pick(self, tool: MarkTool, hint: str, review: Review) -> None:
        self._canvas.setMapTool(tool)
        tool.action().setChecked(True)
        self._say(hint, False)
        review.warm_up()

    def _drawn(self, name: str, shape: Any) -> None:
        if (review := self.review) is not None:
            review.attempt(
                review.mark_done if name == "done" else partial(review.mark, name), shape
            )

    def _open(self, *_: Any) -> None:
        layer = self._layers.currentLayer() if not self.isHidden() else None
        if self.review is None or self.review.layer is not layer:
            self._say("", False)
            self._close_review()
            if layer is not None and layer.isValid():
                self.review = review = Review(self._iface, layer)
                review.said.connect(self._say)
                review.progressed.connect(self._show_learning)
                review.learned.connect(self._offer_learned)
                for signal in (review.busy_changed, review.stepper.changed):
                    signal.connect(self._refresh)
            self._offer_learned()
        self._refresh()

    def _leave(self, layer_id: str) -> None:
        if self.review is not None and self.review.layer.id() == layer_id:
            self._close_review()
            self._refresh()

    def _close_review(self) -> None:
        review, self.review = self.review, None
        if review is not None:
            review.close()
        for tool in self._tools:
            self._canvas.unsetMapTool(tool)

    def _offer_learned(self) -> None:
        self._model.removeItem(self._model.findText(LEARNED))
        if self.review is not None and self.review.record.model.exists():
            self._model.insertItem(0, LEARNED)
        self._model.setCurrentText(LEARNED if self._model.itemText(0) == LEARNED else self._start)
        self._use()

    def _choose_model(self, *_: Any) -> None:
        if self._model.currentText() == _OTHER_MODEL:
            path, _ = QFileDialog.getOpenFileName(
                self, "Model", "", "Models (*.safetensors *.onnx)"
            )
            if path:
                self._model.insertItem(self._model.count() - 1, path)
            self._model.setCurrentText(path or self._start)
        if self._model.currentText() != LEARNED:
            self._start = self._model.currentText()
        self._use()

    def _use(self, *_: Any) -> None:
        if self.review is not None:
            self.review.use(self._imagery.currentLayer(), self._model.currentText())
            self._canvas.setFocus()

    def _refresh(self) -> None:
        review = self.review
        is_changes = review is not None and review.stepper.is_changes
        for name, action in self._actions.items():
            action.setEnabled(review is not None and not (is_changes and name in _FOR_BUILDINGS))
        self._actions["keep"].setText("Accept (K)" if is_changes else "Keep it (K)")
        self._actions["drop"].setText("Reject (X)" if is_changes else "Remove it (X)")
        is_learning = review is not None and review.is_learning
        self._actions["learn"].setText("Stop learning" if is_learning else "Learn")
        self._busy.setVisible(is_learning or (review is not None and review.is_marking))
        if not is_learning:
            self._busy.setRange(0, 0)
        settled, total = review.stepper.progress if review is not None else (0, 0)
        self._progress.setRange(0, max(total, 1))
        self._progress.setValue(settled)
        is_reading = review is not None and not review.stepper.is_ready
        done = f"{settled:,} of {total:,} {'decided' if is_changes else 'checked'}"
        self._progress.setFormat("Reading the layer" if is_reading else done)

    def _show_learning(self, stage: str, percent: int) -> None:
        self._busy.setRange(0, 100)
        self._busy.setValue(percent)
        self._busy.setFormat(f"{stage}: %p%")

    def _say(self, text: str, is_failure: bool) -> None:
        self._status.setText(text)
        self._status.setStyleSheet("color: #d55e00" if is_failure else "")


def _export_areas(review: Review) -> None:
    """Add the done areas as a scratch layer, to serve as the area of Fine-tune or of Count."""
    if not review.record.shapes("done"):
        raise EditError("No area is marked as done yet.")
    layer = QgsVectorLayer("Polygon", f"Done areas of {review.layer.name()}", "memory")
    layer.setCrs(review.layer.crs())
    for shape in review.record.shapes("done"):
        feature = QgsFeature()
        feature.setGeometry(shape)
        layer.dataProvider().addFeature(feature)
    layer.setOpacity(0.3)
    QgsProject.instance().addMapLayer(layer)
