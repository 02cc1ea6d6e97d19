"""``bldgx:train``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorLayer,
)

from .base import DECIMAL, POLYGONS, Command

# Each output's name, with its key among the validation scores and its title.
_SCORES = {
    "IOU": ("iou", "IoU"),
    "F1": ("instance_f1", "Instance F1"),
    "FOUND": ("found", "Buildings found"),
}


class Train(Command):
    identifier, title = "train", "Fine-tune a model"
    help = (
        "Teaches a model your own place. Draw every building in a small area, a hundred or more, "
        "and give that area. A fifth of it is held out to score the model before and after."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Imagery"))
        self.addParameter(QgsProcessingParameterVectorLayer("LABELS", "Drawn buildings", POLYGONS))
        self.add_area("Extent in which every building is drawn")
        self.add_model("Model to start from", any_maker=False)
        self.addParameter(
            QgsProcessingParameterNumber("MINUTES", "Minutes", DECIMAL, 5, minValue=0.01)
        )
        self.add_heights()
        self.add_advanced(
            QgsProcessingParameterBoolean("RESTART", "Discard a cancelled run", False)
        )
        self.addParameter(
            QgsProcessingParameterFileDestination("OUTPUT", "New model", "Models (*.safetensors)")
        )
        for name, (_, title) in _SCORES.items():
            for when in ("before", "after"):
                output = QgsProcessingOutputNumber(f"{name}_{when.upper()}", f"{title} {when}")
                self.addOutput(output)
        self.addOutput(QgsProcessingOutputNumber("LABELLED", "Buildings held out"))

    def describe(self, parameters: Any, context: Any) -> None:
        imagery = self.parameterAsRasterLayer(parameters, "INPUT", context)
        self.line.arguments = [self.line.source(imagery)]
        self.line.options["labels"] = self.line.plain_source(
            self.parameterAsVectorLayer(parameters, "LABELS", context)
        )
        self.line.options["from"] = self.model(parameters, context)
        self.line.options["minutes"] = self.parameterAsDouble(parameters, "MINUTES", context)
        self.line.options["restart"] = self.parameterAsBool(parameters, "RESTART", context)
        self.read_area(parameters, context)
        self.read_heights(parameters, context)
        self.output = self.parameterAsFileOutput(parameters, "OUTPUT", context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        sites = {when: next(iter(result[when].values())) for when in ("before", "after")}
        scores = {
            f"{name}_{when.upper()}": site[key]
            for name, (key, _) in _SCORES.items()
            for when, site in sites.items()
        }
        return {**scores, "LABELLED": sites["after"]["labelled"]}
