"""``bldgx:update``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterNumber,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
)

from .. import looks, sources
from ..loading import PendingLayer
from .base import DECIMAL, POLYGONS, Command, own_extension

_EDITS = ("added", "removed", "changed")


class Update(Command):
    identifier, title = "update", "Update a register"
    named_after, ending = "REGISTER", "updated"
    help = (
        "Applies the changes that you accepted to a copy of the register. Decide them first in the "
        "bldgx panel, or in the field decision. The output's GeoPackage also has a "
        "layer edits, which lists each edit with the old outline."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterVectorLayer("REGISTER", "Register", POLYGONS))
        self.addParameter(QgsProcessingParameterVectorLayer("CHANGES", "Changes", POLYGONS))
        title = "Also accept undecided changes from this confidence on"
        self.addParameter(QgsProcessingParameterNumber("ACCEPT", title, DECIMAL, None, True, 0, 1))
        self.addParameter(
            QgsProcessingParameterVectorDestination("OUTPUT", "Updated register", *POLYGONS)
        )
        for name in (*_EDITS, "unsettled"):
            self.addOutput(QgsProcessingOutputNumber(name.upper(), name.capitalize()))

    def describe(self, parameters: Any, context: Any) -> None:
        register, changes = (
            self.parameterAsVectorLayer(parameters, name, context)
            for name in ("REGISTER", "CHANGES")
        )
        stored = sources.stored_as(changes)
        is_plain = stored is not None and stored[1] in (None, "changes")
        self.line.arguments = [
            self._register(register),
            stored[0] if stored and is_plain else sources.exported(changes),
        ]
        self._renderer = register.renderer() and register.renderer().clone()
        self.read_numbers(parameters, context, "ACCEPT")
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def extension(self, layer: Any) -> str:
        return own_extension(layer)

    def load(self, pending: PendingLayer, context: Any) -> None:
        """The new register looks like the old one, and its edits come with it."""
        pending.load(self.output, self.layer_name, context, self._renderer)
        pending.load(*self._log, context, looks.of_edits(), f"{Path(self.output).stem}_edits")

    def _register(self, layer: Any) -> str:
        """The output is a copy of the whole file. The changes say which features were compared."""
        if path := self.line.own_file(layer, is_filtered=False):
            return path
        if layer is not None and layer.isModified():
            raise QgsProcessingException(
                f"{layer.name()} has unsaved edits, and the output is a copy of its file; "
                "save them."
            )
        if layer is not None and sources.is_relabelled(layer) and sources.is_in_a_database(layer):
            raise QgsProcessingException(
                f"The CRS of {layer.name()} was set in QGIS, and the output is a copy of its file; "
                "write the CRS into the file, or export the layer and compare with that."
            )
        if layer is not None and layer.subsetString():
            raise QgsProcessingException(
                f"The output would lack the features that the filter of {layer.name()} hides; "
                "clear it, and give its condition to the comparison as --where."
            )
        return self.line.plain_source(layer)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        self.layer_name, self._log = result["layer"], (result["log"], result["log_layer"])
        counts = {name.upper(): result[name] for name in _EDITS}
        return {**counts, "UNSETTLED": len(result["unsettled"]), "LOG": result["log"]}
