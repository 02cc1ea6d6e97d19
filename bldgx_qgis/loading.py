"""Loads an algorithm's result into the project, with its style."""

from __future__ import annotations

from typing import Any, ClassVar

from qgis.core import QgsProcessingContext, QgsProcessingLayerPostProcessorInterface


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Processing loads a result without the style that its GeoPackage holds."""

    # QGIS does not keep the Python object alive.
    waiting: ClassVar[list[_Styler]] = []

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadDefaultStyle()
        layer.triggerRepaint()


class PendingLayer:
    """Takes the user's request to load an output out of the context, until the file is written.

    QGIS 3.22 forgets a request that was made before the background task started. Later versions
    keep it, and would load an older file of that name after a run that failed.
    """

    def __init__(self, output: str, context: Any) -> None:
        self._output, self._details = output, None
        layers = context.layersToLoadOnCompletion()
        if output in layers:
            self._details = QgsProcessingContext.LayerDetails(layers.pop(output))
            context.setLayersToLoadOnCompletion(layers)

    def load(self, layer_name: str, context: Any) -> None:
        """Put the request back, if there was one."""
        if self._details is None:
            return
        # A GeoPackage may hold other layers of the user's.
        is_container = self._output.lower().endswith(".gpkg")
        source = f"{self._output}|layername={layer_name}" if is_container else self._output
        context.addLayerToLoadOnCompletion(source, self._details)
        _Styler.waiting.append(styler := _Styler())
        context.layerToLoadOnCompletionDetails(source).setPostProcessor(styler)
