"""``bldgx:predict``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .base import DECIMAL, POLYGONS, Command


class Predict(Command):
    identifier, title = "predict", "Find buildings"
    is_resumable = True
    help = (
        "Finds the buildings in an orthophoto or a web map. A run that is cancelled goes on where "
        "it stopped. A web map needs an extent or an area, and its provider's terms apply. "
        "With a surface model, buildings get their heights."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Imagery"))
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Buildings", *POLYGONS))
        self.add_model()
        self.add_area()
        self.add_heights()
        self.add_number("MIN_HEIGHT", "Leave out lower buildings, in metres", DECIMAL, 0)
        self.add_advanced(
            QgsProcessingParameterString(
                "DATE", "Date of the imagery, as in 2026-05-14", optional=True
            )
        )
        self.add_imagery_options()
        self.addOutput(QgsProcessingOutputNumber("BUILDINGS", "Number of buildings"))

    def describe(self, parameters: Any, context: Any) -> None:
        imagery = self.parameterAsRasterLayer(parameters, "INPUT", context)
        self.line.arguments = [self.line.source(imagery)]
        self.read_model(parameters, context)
        self.read_area(parameters, context)
        self.read_heights(parameters, context)
        self.read_numbers(parameters, context, "MIN_HEIGHT")
        self.line.options["date"] = self.parameterAsString(parameters, "DATE", context)
        self.read_imagery_options(parameters, context)
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        feedback.pushInfo(f"model: {result['model']}")

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {"BUILDINGS": result["buildings"]}
