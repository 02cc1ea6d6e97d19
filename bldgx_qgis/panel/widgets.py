"""The small parts of the panel."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import QgsProject, QgsRasterLayer
from qgis.gui import QgsMapLayerComboBox
from qgis.PyQt.QtCore import Qt, QUrl, pyqtSignal
from qgis.PyQt.QtWidgets import QComboBox, QFileDialog, QLabel, QTextBrowser

from .. import looks
from ..algorithms.base import MODELS
from ..program import Message

_ANOTHER_FILE, _LEARNED = "another file...", "learned on this layer"


class LayerBox(QgsMapLayerComboBox):
    """Offers the project's layers that suit it. The mouse's wheel does not change the choice."""

    def __init__(self, suits: Callable[[Any], bool], *, is_optional: bool = False) -> None:
        super().__init__()
        self._suits = suits
        self.setAllowEmptyLayer(is_optional)
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        QgsProject.instance().layersAdded.connect(self._sift)
        self._sift()
        if is_optional:
            self.setLayer(None)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()

    def _sift(self, *_: Any) -> None:
        chosen, layers = self.currentLayer(), QgsProject.instance().mapLayers().values()
        self.setExceptedLayerList([layer for layer in layers if not self._suits(layer)])
        if chosen is not None and self._suits(chosen):
            self.setLayer(chosen)


def is_imagery(layer: Any) -> bool:
    return isinstance(layer, QgsRasterLayer)


class ModelBox(QComboBox):
    chosen = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        # Learn always starts from the last model that was not itself learned here.
        self.start, self._learned = MODELS[0], ""
        self.addItems([*MODELS, _ANOTHER_FILE])
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.activated.connect(self._choose)

    @property
    def model(self) -> str:
        return self._learned if self.currentText() == _LEARNED else self.start

    @property
    def parameters(self) -> Message:
        return {"MODEL" if self.model in MODELS else "MODEL_FILE": self.model}

    def offer(self, learned: Path) -> None:
        """Choose the model that was learned on a layer, if there is one."""
        self.removeItem(self.findText(_LEARNED))
        if learned.exists():
            self._learned = str(learned)
            self.insertItem(0, _LEARNED)
        self.setCurrentText(_LEARNED if learned.exists() else self.start)
        self.chosen.emit()

    def _choose(self, *_: Any) -> None:
        if self.currentText() == _ANOTHER_FILE:
            path, _kind = QFileDialog.getOpenFileName(
                self, "Model", "", "Models (*.safetensors *.onnx)"
            )
            if path:
                self.insertItem(self.count() - 1, path)
            self.setCurrentText(path or self.start)
        if self.currentText() != _LEARNED:
            self.start = self.currentText()
        self.chosen.emit()


def legend() -> QLabel:
    entries = (
        f'<span style="color: {look.colour}">■</span>&nbsp;{look.label.replace(" ", "&nbsp;")}'
        for look in (*looks.STATES.values(), looks.FAINT)
    )
    return QLabel("&nbsp; ".join(entries), wordWrap=True)


def show_manual(parent: Any) -> None:
    """The manual comes with the plugin, so it needs no network."""
    browser = QTextBrowser(
        parent, objectName="bldgx_manual", windowTitle="bldgx manual", openExternalLinks=True
    )
    browser.setWindowFlag(Qt.WindowType.Window)
    browser.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    browser.setSource(QUrl.fromLocalFile(str(Path(__file__).parents[1] / "manual/correct.md")))
    browser.document().setDocumentMargin(16)
    browser.resize(1060, 800)
    browser.show()
