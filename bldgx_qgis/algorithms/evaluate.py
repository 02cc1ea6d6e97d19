"""``bldgx:evaluate``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterVectorDestination,
)

from .base import Command

_SCORES = {
    "IOU": ("IoU of the area", "pixels", "iou"),
    "F1": ("F1 of the buildings", "instances", "f1"),
    "PRECISION": ("Precision of the buildings", "instances", "precision"),
    "RECALL": ("Recall of the buildings", "instances", "recall"),
}


class Evaluate(Command):
    identifier, title, layer_name = "evaluate", "Score buildings", "matches"
    ending = "matches"
    output_option = "matches"
    help = "Scores found buildings against true ones, and marks each as matched, missed or false."

    def add_parameters(self) -> None:
        for name, title in (("INPUT", "Found buildings"), ("TRUTH", "True buildings")):
            self.addParameter(QgsProcessingParameterMapLayer(name, title))
        self.add_mask_value()
        self.add_area("Extent in which the truth is complete", "Or an area in which it is complete")
        self.addParameter(
            QgsProcessingParameterVectorDestination("OUTPUT", "Matches", optional=True)
        )
        for name, (title, *_) in _SCORES.items():
            self.addOutput(QgsProcessingOutputNumber(name, title))

    def describe(self, parameters: Any, context: Any) -> None:
        layers = [self.parameterAsLayer(parameters, name, context) for name in ("INPUT", "TRUTH")]
        self.line.arguments = list(map(self.line.plain_source, layers))
        self.line.options["instance-f1"] = True
        self.read_mask_value(parameters, context)
        self.read_area(parameters, context)
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {name: result[group][key] for name, (_, group, key) in _SCORES.items()}
