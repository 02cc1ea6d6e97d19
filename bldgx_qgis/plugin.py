"""What QGIS loads: the provider, the panel, and an offer to set bldgx up if it is missing."""

from __future__ import annotations

from typing import Any

from qgis.core import Qgis, QgsApplication, QgsProcessingProvider, QgsProject
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import QAction, QPushButton

from .algorithms.base import VECTOR_EXTENSIONS
from .algorithms.compare import Compare
from .algorithms.count import Count, Sample, Statement
from .algorithms.evaluate import Evaluate
from .algorithms.measure import Export, Measure
from .algorithms.predict import Predict
from .algorithms.report import Report
from .algorithms.set_up import SetUp
from .algorithms.train import Train
from .algorithms.update import Update
from .correcting.record import bring_along
from .panel.actions import icon
from .panel.dock import Panel
from .program import find_command

_ALGORITHMS = (
    Predict,
    Compare,
    Update,
    Measure,
    Export,
    Sample,
    Count,
    Statement,
    Train,
    Evaluate,
    Report,
    SetUp,
)


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "bldgx"

    def name(self) -> str:
        return "bldgx"

    def icon(self) -> Any:
        return icon("bldgx")

    def loadAlgorithms(self) -> None:
        for algorithm in _ALGORITHMS:
            self.addAlgorithm(algorithm())

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return VECTOR_EXTENSIONS

    def defaultVectorFileExtension(self, hasGeometry: bool = True) -> str:
        return "gpkg"

    def supportsNonFileBasedOutput(self) -> bool:
        return False


class Plugin:
    def __init__(self, iface: Any) -> None:
        self._iface, self._provider = iface, Provider()
        self.panel: Panel | None = None

    def initProcessing(self) -> None:
        QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        self.panel = panel = Panel(self._iface)
        self._iface.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, panel)
        panel.hide()
        self._action = QAction(icon("bldgx"), "Find and correct buildings", panel, checkable=True)
        panel.setToggleVisibilityAction(self._action)
        self._iface.addPluginToVectorMenu("bldgx", self._action)
        self._iface.addToolBarIcon(self._action)
        QgsProject.instance().layerWasAdded.connect(bring_along)
        if find_command() is None:
            self._offer_set_up()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self._provider)
        if self.panel is not None:
            QgsProject.instance().layerWasAdded.disconnect(bring_along)
            self.panel.unload()
            self._iface.removePluginVectorMenu("bldgx", self._action)
            self._iface.removeToolBarIcon(self._action)
            self._iface.removeDockWidget(self.panel)
            self.panel.deleteLater()

    def _offer_set_up(self) -> None:
        import processing

        bar = self._iface.messageBar()
        message = bar.createMessage("bldgx", "The program that finds buildings is not set up yet.")
        button = QPushButton("Set up...", message)
        button.clicked.connect(lambda: processing.execAlgorithmDialog("bldgx:setup"))
        message.layout().addWidget(button)
        bar.pushWidget(message, Qgis.MessageLevel.Info)
