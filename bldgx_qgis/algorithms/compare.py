"""``bldgx:compare``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterField,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterNumber,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
    QgsVectorLayer,
)

from .. import sources
from .base import DECIMAL, POLYGONS, Command, is_given

_STATUSES = ("new", "gone", "changed", "same", "unseen")
_KINDS = ["automatic", "imagery", "probabilities", "mask", "polygons"]


def _is_cloud(given: Any) -> bool:
    return isinstance(given, str) and given.lower().endswith((".las", ".laz"))


class Compare(Command):
    identifier, title, layer_name = "compare", "Compare with a register", "changes"
    named_after, ending = "BEFORE", "changes"
    is_resumable = True
    help = (
        "Says which buildings are new, gone or changed. Each side is imagery, a layer of "
        "polygons, or the file of a classified point cloud. Decide each change in the bldgx "
        "panel, then update the register."
    )

    def add_parameters(self) -> None:
        title = "Now: imagery, a point cloud or buildings"
        self.addParameter(QgsProcessingParameterMapLayer("NOW", title))
        self.addParameter(QgsProcessingParameterMapLayer("BEFORE", "Before: a register or imagery"))
        self.addParameter(
            QgsProcessingParameterField(
                "ID_FIELD", "Field of the register's ids", None, "BEFORE", optional=True
            )
        )
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Changes"))
        self.add_model()
        self.addParameter(
            QgsProcessingParameterVectorLayer(
                "ZONES", "Parcels, to name in each row", POLYGONS, optional=True
            )
        )
        self.add_area()
        self.addParameter(QgsProcessingParameterBoolean("ALIGN", "Align the two sides first", True))
        self.addParameter(
            QgsProcessingParameterNumber(
                "MIN_AREA", "Smallest building, in m²", DECIMAL, optional=True, minValue=0
            )
        )
        for name, title in (("NOW_IS", "Read Now as"), ("BEFORE_IS", "Read Before as")):
            self.add_advanced(
                QgsProcessingParameterEnum(name, title, _KINDS, False, _KINDS[0], False, True)
            )
        self.add_mask_value()
        self.add_imagery_options()
        for status in _STATUSES:
            self.addOutput(QgsProcessingOutputNumber(status.upper(), status.capitalize()))

    def checkParameterValues(self, parameters: Any, context: Any) -> tuple[bool, str]:
        """Not every QGIS can open a point cloud as a layer."""
        for field in self.parameterDefinitions():
            given = parameters.get(field.name())
            is_side = field.name() in ("NOW", "BEFORE") and _is_cloud(given)
            if not (is_side or field.checkValueIsAcceptable(given, context)):
                return False, f"Incorrect parameter value for {field.name()}"
        return True, ""

    def describe(self, parameters: Any, context: Any) -> None:
        def read(name: str) -> str:
            if _is_cloud(parameters[name]):
                return str(parameters[name])
            layer = self.parameterAsLayer(parameters, name, context)
            is_register = name == "BEFORE" and isinstance(layer, QgsVectorLayer)
            return self._register(layer) if is_register else self.line.source(layer)

        # The register comes first, so that it gets the options which `update` reads it by.
        self.line.arguments = [read("BEFORE"), read("NOW")][::-1]
        self.read_model(parameters, context)
        if not self.parameterAsBool(parameters, "ALIGN", context):
            self.line.options["align"] = "none"
        self.line.options["id-field"] = self.parameterAsString(parameters, "ID_FIELD", context)
        if is_given(parameters, "ZONES"):
            zones = self.parameterAsVectorLayer(parameters, "ZONES", context)
            path, name = sources.stored_as(zones) or (sources.exported(zones), "buildings")
            self.line.options.update({"zones": path, "zones-layer": name})
        self.read_area(parameters, context)
        for name, option in (("NOW_IS", "now-is"), ("BEFORE_IS", "before-is")):
            if (kind := self.parameterAsEnumString(parameters, name, context)) != _KINDS[0]:
                self.line.options[option] = kind
        self.read_numbers(parameters, context, "MIN_AREA")
        self.read_mask_value(parameters, context)
        self.read_imagery_options(parameters, context)
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def _register(self, layer: Any) -> str:
        """Joined and virtual fields are carried along only if no filter needs the file itself."""
        is_filtered = bool(layer.subsetString())
        if (is_filtered or not sources.has_other_fields(layer)) and (
            path := self.line.own_file(layer)
        ):
            return path
        if is_filtered:
            self.line.warn(
                f"These changes are only for the features that {layer.name()} shows, and cannot "
                "update it. For that, clear its filter, and give the condition as --where."
            )
        return self.line.plain_source(layer)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {status.upper(): result[status] for status in _STATUSES}
