"""Run by the QGIS desktop: fills in each algorithm's real dialog, and presses Run."""

import json
import os
import sys
import traceback
from pathlib import Path

import processing
from qgis.core import QgsProcessingOutputLayerDefinition, QgsProject, QgsRasterLayer, QgsVectorLayer
from qgis.gui import QgsCollapsibleGroupBoxBasic
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QApplication, QComboBox, QMessageBox, QTextEdit
from qgis.utils import iface

PLAN = Path(os.environ["BLDGX_DIALOG_PLAN"])
project = QgsProject.instance()


def pause():
    loop = QEventLoop()
    QTimer.singleShot(30, loop.quit)
    loop.exec()


def wait_until(is_done):
    while not is_done():
        pause()


def fail(reason):
    print(reason, file=sys.stderr, flush=True)
    os._exit(1)


def fail_on_a_question():
    if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
        fail(f"QGIS waits for an answer to: {box.text()}")


def add_layer(name, source):
    if "url=" in source:
        layer = QgsRasterLayer(source, name, "wms")
    else:
        layer = (QgsRasterLayer if ".tif" in source else QgsVectorLayer)(source, name)
    assert layer.isValid(), source
    return project.addMapLayer(layer).id()


def run(name, algorithm, parameters, layers):
    dialog = processing.createAlgorithmDialog(f"bldgx:{algorithm}")
    parameters = {key: layers.get(value, value) for key, value in parameters.items()}
    if "OUTPUT" in parameters and algorithm not in ("train", "report", "statement", "deliver"):
        parameters["OUTPUT"] = QgsProcessingOutputLayerDefinition(parameters["OUTPUT"], project)
    dialog.setParameters(parameters)
    dialog.resize(900, 950)
    dialog.show()
    pause()
    for group in dialog.findChildren(QgsCollapsibleGroupBoxBasic):
        group.setCollapsed(False)
    pause()
    dialog.grab().save(str(PLAN.with_name(f"{name} form.png")))
    boxes = [box for box in dialog.findChildren(QComboBox) if box.inherits("QgsFieldComboBox")]
    fields = [box.itemText(row) for box in boxes for row in range(box.count())]
    before, finished = set(project.mapLayers()), []
    dialog.algorithmFinished.connect(lambda ok, results: finished.append(ok))
    button = dialog.runButton()
    button.click()
    wait_until(button.isEnabled)
    dialog.grab().save(str(PLAN.with_name(f"{name} log.png")))
    loaded = [layer for key, layer in project.mapLayers().items() if key not in before]
    loaded.sort(key=lambda layer: layer.name())
    seen = {
        "ok": finished == [True],
        "results": dialog.results(),
        "log": dialog.findChild(QTextEdit, "txtLog").toPlainText(),
        "fields": fields,
        "loaded": [
            {
                "source": layer.source(),
                "count": layer.featureCount(),
                "style": layer.renderer().type(),
            }
            for layer in loaded
        ],
    }
    dialog.close()
    if loaded:
        layers[name] = loaded[0].id()
        iface.mapCanvas().zoomToFullExtent()
        pause()
        wait_until(lambda: not iface.mapCanvas().isDrawing())
        iface.mainWindow().grab().save(str(PLAN.with_name(f"{name} map.png")))
    return seen


def main():
    try:
        plan = json.loads(PLAN.read_text(encoding="utf-8"))
        iface.mainWindow().resize(1200, 800)
        layers = {name: add_layer(name, source) for name, source in plan["layers"].items()}
        seen = {name: run(name, *request, layers) for name, request in plan["runs"].items()}
        PLAN.with_name("seen.json").write_text(json.dumps(seen, default=str), encoding="utf-8")
    except Exception:
        fail(traceback.format_exc())
    # A tidy exit would ask about the project, and delete the temporary outputs.
    os._exit(0)


sys.excepthook = lambda *error: fail("".join(traceback.format_exception(*error)))
watch = QTimer()
watch.timeout.connect(fail_on_a_question)
watch.start(500)
QTimer.singleShot(0, main)
