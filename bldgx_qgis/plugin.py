"""What QGIS loads: the provider, and an offer to set bldgx up if it is missing."""

from __future__ import annotations

from typing import Any

from qgis.core import Qgis, QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtWidgets import QPushButton

from .algorithms.compare import Compare
from .algorithms.evaluate import Evaluate
from .algorithms.predict import Predict
from .algorithms.report import Report
from .algorithms.set_up import SetUp
from .algorithms.train import Train
from .program import find_command


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "bldgx"

    def name(self) -> str:
        return "bldgx"

    def loadAlgorithms(self) -> None:
        for algorithm in (Predict, Compare, Train, Evaluate, Report, SetUp):
            self.addAlgorithm(algorithm())

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg", "fgb", "geojson", "shp", "parquet"]

    def defaultVectorFileExtension(self, hasGeometry: bool = True) -> str:
        return "gpkg"

    def supportsNonFileBasedOutput(self) -> bool:
        return False


class Plugin:
    def __init__(self, iface: Any) -> None:
        self._iface, self._provider = iface, Provider()

    def initProcessing(self) -> None:
        QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        if find_command() is None:
            self._offer_set_up()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self._provider)

    def _offer_set_up(self) -> None:
        import processing

        bar = self._iface.messageBar()
        message = bar.createMessage("bldgx", "The program that finds buildings is not set up yet.")
        button = QPushButton("Set up...", message)
        button.clicked.connect(lambda: processing.execAlgorithmDialog("bldgx:setup"))
        message.layout().addWidget(button)
        bar.pushWidget(message, Qgis.MessageLevel.Info)
