"""Run by QGIS's own Python: predicts on a web map twice, cancelling the first run."""

import importlib
import json
import sys

from processing.gui.Postprocessing import handleAlgorithmResults
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
)

plugins, source, extent = sys.argv[1:]
application = QgsApplication([], True)
application.initQgis()
sys.path.insert(0, plugins)
plugin = importlib.import_module("bldgx_qgis").classFactory(None)
plugin.initProcessing()
project = QgsProject.instance()
project.addMapLayer(imagery := QgsRasterLayer(source, "imagery", "wms"))


def predict(cancel):
    context, feedback = QgsProcessingContext(), QgsProcessingFeedback()
    context.setProject(project)
    feedback.progressChanged.connect(lambda percent: cancel and percent > 10 and feedback.cancel())
    algorithm = application.processingRegistry().createAlgorithmById("bldgx:predict")
    output = QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", project)
    parameters = {
        "INPUT": imagery,
        "EXTENT": extent,
        "MODEL": "fast",
        "PIXEL_SIZE": 0.21,
        "OUTPUT": output,
    }
    results, _ = algorithm.run(parameters, context, feedback)
    log = feedback.textLog()
    handleAlgorithmResults(algorithm, context, feedback)
    return results, log


cancelled, _ = predict(cancel=True)
_, log = predict(cancel=False)
(layer,) = (layer for layer in project.mapLayers().values() if layer is not imagery)
seen = {
    "cancelled": cancelled,
    "renderer": layer.renderer().type(),
    "buildings": layer.featureCount(),
    "log": log,
}
print(json.dumps(seen), flush=True)
