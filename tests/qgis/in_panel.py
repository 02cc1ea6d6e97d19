"""Run by the QGIS desktop: works the panel with mouse and key events, and notes what it sees."""

import json
import os
import signal
import sys
import traceback
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsGeometry,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.gui import QgsMapLayerComboBox, QgsRubberBand
from qgis.PyQt.QtCore import QEvent, QPoint, QPointF, Qt, QTimer
from qgis.PyQt.QtGui import QMouseEvent
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QAction, QApplication, QComboBox, QLabel, QProgressBar, QToolButton
from qgis.utils import iface, plugins

PLAN = Path(os.environ["BLDGX_DIALOG_PLAN"])
plan, project, canvas = (
    json.loads(PLAN.read_text("utf-8")),
    QgsProject.instance(),
    iface.mapCanvas(),
)
LEFT, NO_KEY, seen = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier, {}


def fail(*error):
    traceback.print_exception(*error)
    sys.stderr.flush()
    os._exit(1)


def settle():
    is_busy = True
    while is_busy:
        QTest.qWait(20)
        review = panel.review
        is_busy = (
            review.is_marking
            or review.is_learning
            or not review.stepper.is_ready
            or canvas.isDrawing()
        )


def note(name, picture=False):
    settle()
    layer = panel.review.layer
    seen[name] = {
        "features": [
            dict(zip(layer.fields().names(), feature.attributes()))  # noqa: B905
            | {"wkt": feature.geometry().asWkt()}
            for feature in layer.getFeatures()
        ],
        "undo": layer.undoStack().index(),
        "status": panel.findChild(QLabel, "status").text(),
        "progress": panel.findChild(QProgressBar, "progress").text(),
        "bands": sum(
            bool(band.numberOfVertices())
            for band in canvas.scene().items()
            if isinstance(band, QgsRubberBand)
        ),
    }
    if picture:
        QTest.qWait(400)
        settle()
        iface.mainWindow().grab().save(str(PLAN.with_name(f"{name}.png")))


def on_map(wkt):
    shape = QgsGeometry.fromWkt(wkt)
    shape.transform(QgsCoordinateTransform(panel.review.layer.crs(), project.crs(), project))
    return shape


def show(wkt):
    canvas.setExtent(on_map(wkt).boundingBox())
    canvas.refresh()
    settle()


def draw(wkt):
    """Click a point, or drag from the start of a line to its end."""
    shape, to_screen = on_map(wkt), canvas.getCoordinateTransform()
    places = [to_screen.transform(vertex.x(), vertex.y()) for vertex in shape.vertices()]
    start, *end = (QPoint(round(place.x()), round(place.y())) for place in places)
    QTest.mousePress(canvas.viewport(), LEFT, NO_KEY, start)
    for point in end:
        move = QMouseEvent(
            QEvent.Type.MouseMove, QPointF(point), Qt.MouseButton.NoButton, LEFT, NO_KEY
        )
        QApplication.sendEvent(canvas.viewport(), move)
    QTest.mouseRelease(canvas.viewport(), LEFT, NO_KEY, end[-1] if end else start)


def press(keys):
    for key in keys:
        QTest.keyClick(canvas, key)


def click(name):
    QTest.mouseClick(panel.findChild(QToolButton, name), LEFT)


def open_layer(name):
    layer = project.addMapLayer(QgsVectorLayer(plan[name], name))
    panel.findChild(QgsMapLayerComboBox, "buildings").setLayer(layer)
    show(plan["view"])
    return layer


def correct():
    layer = open_layer("buildings")
    note("start")
    for action, key in (
        ("add", "1"),
        ("remove", "2"),
        ("split", "3"),
        ("merge", "4"),
        ("box", "1"),
    ):
        press(key)
        draw(plan[action])
        note(action, picture=action == "split")
    iface.mainWindow().findChild(QAction, "mActionUndo").trigger()
    note("undone")
    os.kill(panel.review._marker._process.processId(), signal.SIGKILL)
    draw(plan["box"])
    note("restarted")
    press("2")
    draw(plan["remove"])
    note("refused")
    press("n")
    note("first", picture=True)
    press("kx")
    note("reviewed")
    show(plan["view"])
    press("5")
    draw(plan["done"])
    layer.undoStack().undo()
    note("not done")
    layer.undoStack().redo()
    note("done", picture=True)
    sys.modules["bldgx_qgis.correcting.learning"].MINUTES = 0.05
    click("learn")
    note("learned", picture=True)
    layer.undoStack().undo()
    note("unlearned")
    seen["file was touched"] = "checked" in QgsVectorLayer(plan["buildings"], "").fields().names()
    assert layer.commitChanges(), layer.commitErrors()
    project.removeMapLayer(layer)
    open_layer("buildings")
    note("reopened")


def split_a_register():
    layer = open_layer("register")
    layer.setSubsetString("GlobalID <> 'b'")
    press("3")
    draw(plan["split"])
    press("1")
    draw(plan["add"])
    note("register")
    layer.rollBack()


def click_in_a_block():
    layer = open_layer("block")
    press("1")
    draw(plan["add"])
    note("clicked")
    draw(plan["add"])
    note("clicked twice")
    layer.undoStack().undo()
    draw(plan["add"])
    note("clicked after undo")
    layer.rollBack()
    seen["clicks left"] = len(panel.review.record.shapes("clicked"))


def decide():
    layer = open_layer("changes")
    press("n")
    note("change", picture=True)
    press("kx")
    note("decided")
    seen["can mark changes"] = panel.findChild(QToolButton, "add").isEnabled()
    layer.rollBack()


def save_a_shapefile():
    """Saving renumbers its features, and the panel must still mean the same, reshaped building."""
    layer = open_layer("shapefile")
    press("xnnnxx")
    note("before saving")
    shown = layer.getFeature(panel.review._current)
    seen["shown"] = shown["id"]
    layer.changeGeometry(shown.id(), shown.geometry().buffer(-0.5, 1))
    assert layer.commitChanges(), layer.commitErrors()
    settle()
    press("x")
    note("after saving")
    panel.close()
    press("nx")
    seen["left when closed"] = layer.featureCount()


def main():
    global panel
    iface.mainWindow().resize(1300, 900)
    project.addMapLayer(QgsRasterLayer(plan["scene"], "scene"))
    QTest.qWait(300)
    project.setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    panel = plugins["bldgx_qgis"].panel
    next(
        action for action in iface.pluginToolBar().actions() if action.text() == "Correct buildings"
    ).trigger()
    model = panel.findChild(QComboBox, "model")
    QTest.keyClick(model, Qt.Key.Key_Down)
    correct()
    split_a_register()
    click_in_a_block()
    decide()
    save_a_shapefile()
    record = sys.modules["bldgx_qgis.correcting.record"].Record(QgsVectorLayer(plan["shapefile"]))
    record.model.with_suffix(".jsonl").write_bytes(Path(plan["record"]).read_bytes())
    seen["stored areas"] = [shape.area() for shape in record.shapes("done")]
    plugins["bldgx_qgis"].unload()
    PLAN.with_name("seen.json").write_text(json.dumps(seen, default=lambda _: None), "utf-8")
    os._exit(0)


sys.excepthook = fail
QTimer.singleShot(0, main)
