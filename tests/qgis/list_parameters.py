"""Run by QGIS's own Python: prints the parameters and outputs of each algorithm."""

import importlib
import sys

from qgis.core import QgsApplication

application = QgsApplication([], False)
application.initQgis()
sys.path.insert(0, sys.argv[1])
plugin = importlib.import_module("bldgx_qgis").classFactory(None)
plugin.initProcessing()
for algorithm in application.processingRegistry().providerById("bldgx").algorithms():
    for parameter in algorithm.parameterDefinitions():
        print(f"plugin {algorithm.id()} takes {parameter.name()}", flush=True)
    for output in algorithm.outputDefinitions():
        print(f"plugin {algorithm.id()} gives {output.name()}", flush=True)
