"""``bldgx:sample``, ``bldgx:count`` and ``bldgx:statement``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorDestination,
    QgsProcessingParameterVectorLayer,
)

from .base import DECIMAL, POLYGONS, WHOLE, Command, is_given

_FIGURES = {
    "buildings": "Buildings found",
    "estimate": "Estimated true number",
    "low": "Low end of its 95% interval",
    "high": "High end of its 95% interval",
}


class Sample(Command):
    identifier, title, layer_name = "sample", "Draw cells to check", "cells"
    help = (
        "Draws cells at random where bldgx looked, or over the imagery or area that you give. "
        "Correct the buildings in them in a copy of your layer, tick each cell's field checked, "
        "and give that copy to Count buildings as the true buildings."
    )

    def add_parameters(self) -> None:
        self.addParameter(
            QgsProcessingParameterVectorLayer("INPUT", "Buildings as found", POLYGONS)
        )
        self.addParameter(QgsProcessingParameterRasterLayer("IMAGE", "Imagery", optional=True))
        self.add_area("Or an extent")
        for name, title, kind, usual, least in (
            ("CELLS", "Number of cells", WHOLE, 30, 2),
            ("SIZE", "Side of a cell, in metres", DECIMAL, 50, 5),
            ("SEED", "Seed of the random draw", WHOLE, 0, 0),
        ):
            self.addParameter(
                QgsProcessingParameterNumber(name, title, kind, usual, minValue=least)
            )
        self.addParameter(QgsProcessingParameterVectorDestination("OUTPUT", "Cells", *POLYGONS))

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
        self.read_numbers(parameters, context, "CELLS", "SIZE", "SEED")
        self.output = self.parameterAsOutputLayer(parameters, "OUTPUT", context)


class Count(Command):
    identifier, title, layer_name = "count", "Count buildings by zone", "counts"
    help = (
        "Gives the number, area and density of the buildings in each zone or grid cell. With "
        "checked cells and the true buildings in them, it also estimates the true total."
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
        for name, title in (
            ("SAMPLE", "Checked cells"),
            ("TRUTH", "True buildings in those cells"),
        ):
            self.addParameter(
                QgsProcessingParameterVectorLayer(name, title, POLYGONS, optional=True)
            )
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
                line.options[name.lower()] = line.plain_source(
                    self.parameterAsVectorLayer(parameters, name, context)
                )
        self.read_numbers(parameters, context, "GRID")
        self.output = self.read_output(parameters, context)

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        if not result["checked"]:
            self.line.warn('This count is unchecked; "Draw cells to check" leads to an interval.')
        return {name.upper(): result[name] for name in _FIGURES}


class Statement(Count):
    """The same command, for the outputs that are no layer."""

    identifier, title = "statement", "Write a statement of the count"
    help = (
        "Writes one web page for a client, with the count in plain words, a map and the method, or "
        "a CSV table of the zones. Without checked cells, it says that the count is unchecked."
    )

    def add_output(self) -> None:
        formats = "HTML files (*.html);;CSV files (*.csv)"
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Statement", formats))

    def read_output(self, parameters: Any, context: Any) -> str:
        return self.parameterAsFileOutput(parameters, "OUTPUT", context)
