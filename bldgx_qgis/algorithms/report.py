"""``bldgx:report``."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorLayer,
)

from .base import POLYGONS, Command, is_given


class Report(Command):
    identifier, title = "report", "Write a review page"
    ending = "report"
    help = (
        "Writes one web page that shows buildings or changes on the imagery, for anyone to review "
        "without QGIS or a network. Earlier imagery goes with changes, and true buildings go with "
        "found ones. Open the page from Processing's Results Viewer."
    )

    def add_parameters(self) -> None:
        for parameter in (
            QgsProcessingParameterVectorLayer("INPUT", "Buildings or changes", POLYGONS),
            QgsProcessingParameterRasterLayer("IMAGE", "Imagery"),
            QgsProcessingParameterRasterLayer("BEFORE", "Earlier imagery", optional=True),
            QgsProcessingParameterMapLayer("TRUTH", "True buildings", optional=True),
            QgsProcessingParameterFileDestination("OUTPUT", "Review page", "HTML files (*.html)"),
        ):
            self.addParameter(parameter)
        self.add_area("Extent to review")

    def describe(self, parameters: Any, context: Any) -> None:
        line = self.line
        line.arguments = [line.source(self.parameterAsVectorLayer(parameters, "INPUT", context))]
        for name in ("IMAGE", "BEFORE"):
            if is_given(parameters, name):
                imagery = self.parameterAsRasterLayer(parameters, name, context)
                line.options[name.lower()] = line.source(imagery)
        if is_given(parameters, "TRUTH"):
            truth = self.parameterAsLayer(parameters, "TRUTH", context)
            line.options["truth"] = line.plain_source(truth)
        self.read_area(parameters, context)
        self.output = self.parameterAsFileOutput(parameters, "OUTPUT", context)
