"""``bldgx:sample``, ``bldgx:count`` and ``bldgx:statement``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
)

from .. import sources
from .base import DECIMAL, POLYGONS, WHOLE, Command, is_given

_DOTS_OR_POLYGONS = [QgsProcessing.SourceType.TypeVectorPoint, *POLYGONS]
_FIGURES = {
    "buildings": "Buildings found",
    "estimate": "Estimated true number",
    "low": "Low end of its 95% interval",
    "high": "High end of its 95% interval",
}


def _cells_source(line: Any, layer: Any) -> str:
    """bldgx finds the layer ``cells`` by itself, and ``--layer`` would not apply to it."""
    path, name = (layer is not None and sources.stored_as(layer)) or (None, None)
    return path if path and name == "cells" else line.plain_source(layer)


class Sample(Command):
    identifier, title, layer_name = "sample", "Draw cells to check", "cells"
    ending = "cells"
    help = (
        "Draws cells at random where bldgx looked, or over the imagery or area that you give. "
        "In a new point layer, put a dot on each house that touches a cell, and tick each cell's "
        "field checked. Then give the dots to Count buildings as the true buildings. For a "
        "narrower interval, add cells to the sample: the finished ones are kept."
    )

    def add_parameters(self) -> None:
        self.addParameter(
            QgsProcessingParameterVectorLayer("INPUT", "Buildings as found", POLYGONS)
        )
        self.addParameter(QgsProcessingParameterRasterLayer("IMAGE", "Imagery", optional=True))
        self.add_area("Or an extent")
        self.addParameter(
            QgsProcessingParameterVectorLayer(
                "MORE", "Earlier cells, to add these to", POLYGONS, optional=True
            )
        )
        for name, title, kind, usual, least in (
            ("CELLS", "Number of cells to draw or add", WHOLE, 30, 1),
            ("SIZE", "Side of a cell, in metres; by the density if not set", DECIMAL, None, 5),
            ("SEED", "Seed of the random draw", WHOLE, 0, 0),
        ):
            self.addParameter(
                QgsProcessingParameterNumber(name, title, kind, usual, usual is None, least)
            )
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Cells", *POLYGONS))
        self.addOutput(QgsProcessingOutputNumber("TO_CHECK", "Found buildings to check"))

    def describe(self, parameters: Any, context: Any) -> None:
        line = self.line
        line.arguments = [
            line.plain_source(self.parameterAsVectorLayer(parameters, "INPUT", context))
        ]
        self.read_area(parameters, context)
        if "aoi" not in line.options and is_given(parameters, "IMAGE"):
            line.options["image"] = line.source(
                self.parameterAsRasterLayer(parameters, "IMAGE", context)
            )
        if is_given(parameters, "MORE"):
            line.options["more"] = _cells_source(
                line, self.parameterAsVectorLayer(parameters, "MORE", context)
            )
        self.read_numbers(parameters, context, "CELLS", "SIZE", "SEED")
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        return {"TO_CHECK": result["buildings_to_check"]}

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        feedback.pushInfo(
            f"{result['cells']:,} cells of {result['size_m']:g} m, with about "
            f"{result['buildings_to_check']:,} buildings to check."
        )


class Count(Command):
    identifier, title, layer_name = "count", "Count buildings by zone", "counts"
    ending = "counts"
    help = (
        "Gives the number, area and density of the buildings in each zone or grid cell. With "
        "checked cells and a dot on each house in them, it also estimates the true number in "
        "each zone and in all."
    )

    def add_parameters(self) -> None:
        self.addParameter(
            QgsProcessingParameterVectorLayer("INPUT", "Buildings as found", POLYGONS)
        )
        self.addParameter(
            QgsProcessingParameterVectorLayer("ZONES", "Zones", POLYGONS, optional=True)
        )
        self.addParameter(
            QgsProcessingParameterNumber(
                "GRID", "Or a grid of so many metres", DECIMAL, None, True, 1
            )
        )
        for name, title, kinds in (
            ("SAMPLE", "Checked cells", POLYGONS),
            ("TRUTH", "True buildings in those cells, as dots or outlines", _DOTS_OR_POLYGONS),
        ):
            self.addParameter(QgsProcessingParameterVectorLayer(name, title, kinds, optional=True))
        self.add_output()
        for name, title in _FIGURES.items():
            self.addOutput(QgsProcessingOutputNumber(name.upper(), title))

    def add_output(self) -> None:
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Counts", *POLYGONS))

    def read_output(self, parameters: Any, context: Any) -> str:
        if not (is_given(parameters, "ZONES") or is_given(parameters, "GRID")):
            raise QgsProcessingException(
                'Give zones or a grid; for the total alone, use "Write a statement of the count".'
            )
        return self.parameterAsOutputLayer(parameters, "OUTPUT", context)

    def describe(self, parameters: Any, context: Any) -> None:
        line = self.line
        line.command = "count"
        line.arguments = [
            line.plain_source(self.parameterAsVectorLayer(parameters, "INPUT", context))
        ]
        for name in ("ZONES", "SAMPLE", "TRUTH"):
            if is_given(parameters, name):
                layer = self.parameterAsVectorLayer(parameters, name, context)
                line.options[name.lower()] = (
                    _cells_source(line, layer) if name == "SAMPLE" else line.plain_source(layer)
                )
        self.read_numbers(parameters, context, "GRID")
        self.output = self.read_output(parameters, context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        if not result["checked"]:
            self.line.warn('This count is unchecked; "Draw cells to check" leads to an interval.')
        return {name.upper(): result[name] for name in (*_FIGURES, "more_cells")}

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        if result["more_cells"]:
            feedback.pushInfo(
                f"About {result['more_cells']:,} more cells would halve the interval; add them "
                'with "Draw cells to check".'
            )


class Statement(Count):
    """The same command, for the outputs that are no layer."""

    identifier, title, ending = "statement", "Write a statement of the count", "statement"
    help = (
        "Writes one web page for a client, with the count in plain words, a map and the method, or "
        "a CSV table of the zones. Without checked cells, it says that the count is unchecked."
    )

    def add_output(self) -> None:
        self.addParameter(
            QgsProcessingParameterRasterLayer("IMAGE", "Imagery for the map", optional=True)
        )
        formats = "HTML files (*.html);;CSV files (*.csv)"
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Statement", formats))

    def read_output(self, parameters: Any, context: Any) -> str:
        output = self.parameterAsFileOutput(parameters, "OUTPUT", context)
        if is_given(parameters, "IMAGE") and not output.lower().endswith(".csv"):
            self.line.options["image"] = self.line.source(
                self.parameterAsRasterLayer(parameters, "IMAGE", context)
            )
        return output
