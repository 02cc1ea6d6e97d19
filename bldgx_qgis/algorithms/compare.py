"""``bldgx:compare``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .base import DECIMAL, Command

_STATUSES = ("new", "gone", "changed", "same", "unseen")


class Compare(Command):
    identifier, title, layer_name = "compare", "Compare with a register", "changes"
    help = (
        "Says which buildings are new, gone or changed. Each side is imagery or a layer of "
        "polygons. Sort the result by confidence to review it."
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(QgsProcessingParameterMapLayer("NOW", "Now: imagery or buildings"))
        self.addParameter(QgsProcessingParameterMapLayer("BEFORE", "Before: a register or imagery"))
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Changes"))
        self.add_model()
        self.add_area()
        self.addParameter(QgsProcessingParameterBoolean("ALIGN", "Align the two sides first", True))
        self.addParameter(
            QgsProcessingParameterNumber(
                "MIN_AREA", "Smallest building, in m²", DECIMAL, optional=True, minValue=0
            )
        )
        self.add_advanced(
            QgsProcessingParameterString("ID_FIELD", "Field of the register's ids", optional=True)
        )
        self.add_imagery_options()
        for status in _STATUSES:
            self.addOutput(QgsProcessingOutputNumber(status.upper(), status.capitalize()))

    def describe(self, parameters: Any, context: Any) -> None:
        layers = [self.parameterAsLayer(parameters, name, context) for name in ("NOW", "BEFORE")]
        self.arguments = list(map(self.source_of, layers))
        self.options["model"] = self.model(parameters, context)
        self.options["model-card"] = self.parameterAsFile(parameters, "MODEL_CARD", context)
        self.options["align"] = (
            "auto" if self.parameterAsBool(parameters, "ALIGN", context) else "none"
        )
        self.options["id-field"] = self.parameterAsString(parameters, "ID_FIELD", context)
        self.read_area(parameters, context)
        self.read_numbers(parameters, context, "MIN_AREA", "PIXEL_SIZE", "ZOOM", "MAX_TILES")
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {status.upper(): result[status] for status in _STATUSES}
