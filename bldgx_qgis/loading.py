"""Loads an algorithm's result into the project, with its style."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
)


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Processing loads a result without the style that its GeoPackage holds."""

    # QGIS does not keep the Python object alive.
    waiting: ClassVar[list[_Styler]] = []

    def __init__(self, renderer: Any) -> None:
        super().__init__()
        self._renderer = renderer

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadDefaultStyle()
        if self._renderer is not None:
            layer.setRenderer(self._renderer)
        layer.triggerRepaint()


class PendingLayer:
    """Takes the user's request to load an output out of the context, until the file is written.

    QGIS 3.22 forgets a request that was made before the background task started. Later versions
    keep it, and would load an older file of that name after a run that failed.
    """

    def __init__(self, output: str, context: Any) -> None:
        self._details = None
        layers = context.layersToLoadOnCompletion()
        if output in layers:
            self._details = QgsProcessingContext.LayerDetails(layers.pop(output))
            context.setLayersToLoadOnCompletion(layers)

    def load(
        self, path: str, layer_name: str, context: Any, renderer: Any = None, title: str = ""
    ) -> None:
        """Put the request back, if there was one. The layer is named after its file."""
        if self._details is None:
            return
        # A GeoPackage may hold other layers of the user's.
        source = f"{path}|layername={layer_name}" if path.lower().endswith(".gpkg") else path
        details = QgsProcessingContext.LayerDetails(self._details)
        if title or Path(QgsProcessingUtils.tempFolder()) not in Path(path).parents:
            details.name, details.forceName = title or Path(path).stem, True
        context.addLayerToLoadOnCompletion(source, details)
        _Styler.waiting.append(styler := _Styler(renderer))
        context.layerToLoadOnCompletionDetails(source).setPostProcessor(styler)
