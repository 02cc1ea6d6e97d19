"""``bldgx:measure``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
)

from .. import sources
from .base import DECIMAL, POLYGONS, Command, own_extension


class Measure(Command):
    identifier, title = "measure", "Measure buildings"
    ending = "measured"
    help = (
        "Adds area, perimeter and orientation to any polygons, and heights if you give a surface "
        "model. It keeps their attributes, and can square their outlines."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterVectorLayer("INPUT", "Buildings", POLYGONS))
        self.addParameter(QgsProcessingParameterBoolean("SQUARE", "Square the outlines", False))
        self.add_heights()
        self.add_number("MIN_HEIGHT", "Leave out lower buildings, in metres", DECIMAL, 0)
        self.add_output()
        self.addOutput(QgsProcessingOutputNumber("BUILDINGS", "Number of buildings"))

    def add_output(self) -> None:
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Measured", *POLYGONS))

    def extension(self, layer: Any) -> str:
        is_layer = isinstance(
            self.parameterDefinition("OUTPUT"), QgsProcessingParameterVectorDestination
        )
        return own_extension(layer) if is_layer else super().extension(layer)

    def read_output(self, parameters: Any, context: Any) -> str:
        return self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def describe(self, parameters: Any, context: Any) -> None:
        layer = self.parameterAsVectorLayer(parameters, "INPUT", context)
        self.line.command, self.line.arguments = "measure", [self._buildings(layer)]
        if self.parameterAsBool(parameters, "SQUARE", context):
            self.line.options["outline"] = "regular"
        self.read_heights(parameters, context)
        self.read_numbers(parameters, context, "MIN_HEIGHT")
        self.output = self.read_output(parameters, context)

    def _buildings(self, layer: Any) -> str:
        is_plain = layer is not None and not sources.has_other_fields(layer)
        if is_plain and (path := self.line.own_file(layer)):
            return path
        if layer is not None and sources.is_in_a_database(layer):
            self.line.warn(
                f"{layer.name()} differs from its file, so the output holds it as QGIS shows it, "
                "without the file's other tables, styles and rules."
            )
        return self.line.plain_source(layer)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        self.layer_name = result["layer"]
        return {"BUILDINGS": result["buildings"]}


class Export(Measure):
    """The same command, for the formats that are no layer of QGIS's."""

    identifier, title = "deliver", "Export for CAD, Google Earth or 3D"
    help = (
        "Writes buildings as DXF, KML, KMZ, glTF or CityJSON. Buildings with a field height_m, or "
        "under a surface model that you give here, become blocks. glTF and CityJSON need heights. "
        "It also writes an OpenStreetMap file to review in JOSM, or a CSV table for a spreadsheet."
    )

    def add_output(self) -> None:
        formats = (
            "KMZ (*.kmz);;KML (*.kml);;DXF (*.dxf);;glTF (*.glb);;CityJSON (*.json);;"
            "OpenStreetMap (*.osm);;CSV (*.csv)"
        )
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "File", formats))

    def read_output(self, parameters: Any, context: Any) -> str:
        path = self.parameterAsFileOutput(parameters, "OUTPUT", context)
        is_plain_json = path.lower().endswith(".json") and not path.lower().endswith(".city.json")
        return f"{path[: -len('.json')]}.city.json" if is_plain_json else path
