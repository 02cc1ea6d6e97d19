"""Run by QGIS's own Python: sets bldgx up from each wheel in turn, and prints each log.

QGIS claims to be on macOS, where its own Python is of no use. At first there is no other.
"""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback

folder, broken, working, *wheels = map(Path, sys.argv[1:])
application = QgsApplication([], False)
application.initQgis()
sys.path.insert(0, str(folder.parent))
plugin = importlib.import_module("bldgx_qgis").classFactory(None)
plugin.initProcessing()
module = importlib.import_module("bldgx_qgis.algorithms.set_up")


def set_up(wheel):
    copy = Path(shutil.copy(wheel, folder))
    feedback = QgsProcessingFeedback()
    algorithm = application.processingRegistry().createAlgorithmById("bldgx:setup")
    results, _ = algorithm.run({}, QgsProcessingContext(), feedback)
    copy.unlink()
    return {"log": feedback.textLog(), **results}


# OSGeo4W sets the first of these, and a user may have set the others.
astray = str(broken / "astray")
os.environ.update(PYTHONEXECUTABLE=sys.executable, PIP_TARGET=astray, PIP_USER="1", PATH="")
sys.prefix, sys.platform = str(broken), "darwin"
module._MACOS_FOLDERS = ()
seen = [set_up(wheels[0])]
module._MACOS_FOLDERS = (str(working),)
seen += map(set_up, wheels)
print(json.dumps(seen), flush=True)
