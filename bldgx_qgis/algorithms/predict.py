"""``bldgx:predict``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterEnum,
    QgsProcessingParameterField,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
)

from .base import DECIMAL, POLYGONS, Command, is_given

_GUIDE_KINDS = ["automatic", "dots", "addresses", "parcels", "footprints"]


class Predict(Command):
    identifier, title = "predict", "Find buildings"
    is_resumable = True
    help = (
        "Finds the buildings in an orthophoto or a web map. A run that is cancelled goes on where "
        "it stopped. A web map needs an extent or an area, and its provider's terms apply. "
        "With a surface model, buildings get their heights. A guide, such as parcels, addresses, "
        "old footprints or a dot on each house, keeps touching houses apart."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Imagery"))
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Buildings", *POLYGONS))
        self.add_model()
        self.add_area()
        self._add_guide()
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
        self._read_guide(parameters, context)
        self.read_heights(parameters, context)
        self.read_numbers(parameters, context, "MIN_HEIGHT")
        self.line.options["date"] = self.parameterAsString(parameters, "DATE", context)
        self.read_imagery_options(parameters, context)
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def _add_guide(self) -> None:
        title = "Guide: parcels, addresses, footprints or dots"
        kinds = [QgsProcessing.SourceType.TypeVectorPoint, *POLYGONS]
        self.addParameter(QgsProcessingParameterVectorLayer("GUIDE", title, kinds, optional=True))
        self.add_advanced(
            QgsProcessingParameterEnum(
                "GUIDE_IS", "Take the guide as", _GUIDE_KINDS, False, _GUIDE_KINDS[0], False, True
            )
        )
        self.add_advanced(
            QgsProcessingParameterField(
                "ID_FIELD", "Field of the guide's ids", None, "GUIDE", optional=True
            )
        )

    def _read_guide(self, parameters: Any, context: Any) -> None:
        if not is_given(parameters, "GUIDE"):
            return
        guide = self.parameterAsVectorLayer(parameters, "GUIDE", context)
        kind = self.parameterAsEnumString(parameters, "GUIDE_IS", context)
        self.line.options["guide"] = self.line.plain_source(guide)
        self.line.options["guide-is"] = None if kind == _GUIDE_KINDS[0] else kind
        self.line.options["id-field"] = self.parameterAsString(parameters, "ID_FIELD", context)

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        feedback.pushInfo(f"model: {result['model']}")
        if result["resumed"]:
            feedback.pushInfo(f"An earlier run had done {result['resumed']:.0%} of the work.")

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {"BUILDINGS": result["buildings"]}
