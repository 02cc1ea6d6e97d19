"""Run by QGIS's own Python: prints the command, or the refusal, for each case on the command line.

A case is an algorithm and its parameters. A layer is a list of its provider, its source and,
perhaps, a change that the user has made to it.
"""

import importlib
import json
import os
import sys

from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsField,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QVariant

CHANGES = {
    "relabel": lambda layer: layer.setCrs(QgsCoordinateReferenceSystem("EPSG:25833")),
    "add a field": lambda layer: layer.addExpressionField("7", QgsField("seven", QVariant.Int)),
    "delete one": lambda layer: (layer.startEditing(), layer.deleteFeature(1)),
    "recode": lambda layer: layer.setProviderEncoding("windows-1251"),
    "follow the clock": lambda layer: layer.temporalProperties().setIsActive(True),
}


def open_layer(provider, source, *changes):
    layer = (QgsVectorLayer if provider == "ogr" else QgsRasterLayer)(source, "mine", provider)
    for change in changes:
        CHANGES[change](layer)
    return layer


def prepare(name, parameters):
    context, feedback = QgsProcessingContext(), QgsProcessingFeedback()
    context.setProject(QgsProject.instance())
    algorithm = application.processingRegistry().createAlgorithmById(f"bldgx:{name}")
    parameters = {k: open_layer(*v) if isinstance(v, list) else v for k, v in parameters.items()}
    try:
        algorithm.prepareAlgorithm({"OUTPUT": "out.gpkg", **parameters}, context, feedback)
    except QgsProcessingException as error:
        return {"refusal": str(error)}
    words = algorithm.line.words()
    return {
        "options": dict(word[2:].partition("=")[::2] for word in words if word[:2] == "--"),
        "arguments": [word for word in words[1:] if word[:2] != "--"],
        "referer": algorithm._environment.get("BLDGX_REFERER"),
        "log": feedback.textLog(),
    }


application = QgsApplication([], True)
application.initQgis()
sys.path.insert(0, sys.argv[1])
plugin = importlib.import_module("bldgx_qgis").classFactory(None)
plugin.initProcessing()
cases = json.loads(sys.argv[2])
print(json.dumps({name: prepare(*case) for name, case in cases.items()}), flush=True)
# A tidy exit would delete the copies of the layers, which the test reads.
os._exit(0)
