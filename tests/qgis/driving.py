"""Imported within the QGIS desktop: works the panel with mouse and key events."""

import faulthandler
import json
import os
import sys
import traceback
from pathlib import Path

from qgis.core import (
    QgsCoordinateTransform,
    QgsGeometry,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QEvent, QPoint, QPointF, Qt, QTimer
from qgis.PyQt.QtGui import QKeyEvent, QMouseEvent
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import (
    QAction,
    QApplication,
    QComboBox,
    QLabel,
    QMessageBox,
    QToolButton,
)
from qgis.utils import iface, plugins

PLAN = Path(os.environ["BLDGX_DIALOG_PLAN"])
plan, project = json.loads(PLAN.read_text("utf-8")), QgsProject.instance()
canvas, panel = iface.mapCanvas(), plugins["bldgx_qgis"].panel
LEFT, RIGHT, NO_KEY = (
    Qt.MouseButton.LeftButton,
    Qt.MouseButton.RightButton,
    Qt.KeyboardModifier.NoModifier,
)
review_module = sys.modules["bldgx_qgis.correcting.review"]
# The driver needs no time to look at a screen.
SECONDS_TO_LOOK, review_module.SECONDS_TO_LOOK = review_module.SECONDS_TO_LOOK, 0
seen, answers = {"questions": []}, []


def fail(*error):
    traceback.print_exception(*error)
    sys.stderr.flush()
    os._exit(1)


def answer_a_question():
    if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
        assert answers, f"QGIS waits for an answer to: {box.text()}"
        seen["questions"].append(box.text())
        QTest.mouseClick(box.button(getattr(QMessageBox.StandardButton, answers.pop(0))), LEFT)


def is_busy(*, or_looking):
    review = panel.review
    if panel.runner.is_busy or canvas.isDrawing() or review is None:
        return panel.runner.is_busy or canvas.isDrawing()
    is_looking = or_looking and not getattr(review.marker, "is_idle", True)
    return review.is_busy or getattr(review, "is_learning", False) or is_looking


def settle(*, or_looking=False):
    calm = 0
    while calm < 3:
        QTest.qWait(5)
        calm = 0 if is_busy(or_looking=or_looking) else calm + 1


def rows(layer):
    names = layer.fields().names()
    return [
        {
            name: content
            for name, content in zip(names, feature.attributes())  # noqa: B905
            if isinstance(content, (int, float, str))
        }
        | {"wkt": feature.geometry().asWkt()}
        for feature in layer.getFeatures()
    ]


def status():
    return panel.findChild(QLabel, "status").text()


def note(name, picture=False):
    settle()
    review = panel.review
    seen[name] = {
        "status": status(),
        "layers": {layer.name(): layer.source() for layer in project.mapLayers().values()},
    } | (
        {
            "features": rows(review.layer),
            "undo": review.layer.undoStack().index(),
            "progress": panel.page.progress.text(),
            "view": review.view.area().asWkt(),
            "stop": review._shape().asWkt(),
        }
        if review
        else {}
    )
    if picture:
        QTest.qWait(300)
        settle(or_looking=True)
        iface.mainWindow().grab().save(str(PLAN.with_name(f"{name}.png")))


def on_map(wkt):
    shape = QgsGeometry.fromWkt(wkt)
    shape.transform(QgsCoordinateTransform(panel.review.layer.crs(), project.crs(), project))
    return shape


def on_screen(wkt):
    shape, to_screen = on_map(wkt), canvas.getCoordinateTransform()
    places = [to_screen.transform(vertex.x(), vertex.y()) for vertex in shape.vertices()]
    return [QPoint(round(place.x()), round(place.y())) for place in places]


def colour_at(wkt):
    QTest.qWait(300)
    settle(or_looking=True)
    picture, (point,) = canvas.viewport().grab(), on_screen(wkt)
    return picture.toImage().pixelColor(point * picture.devicePixelRatioF()).getRgb()[:3]


def show(wkt):
    canvas.setExtent(on_map(wkt).boundingBox())
    canvas.refresh()
    settle()


def move(point, held=Qt.MouseButton.NoButton):
    event = QMouseEvent(
        QEvent.Type.MouseMove, QPointF(point), Qt.MouseButton.NoButton, held, NO_KEY
    )
    QApplication.sendEvent(canvas.viewport(), event)


def hover(wkt):
    settle(or_looking=True)
    move(*on_screen(wkt))
    QTest.qWait(200)
    settle(or_looking=True)


def draw(wkt, button=LEFT):
    """Click a point, or drag from the start of a line to its end."""
    start, *end = on_screen(wkt)
    QTest.mousePress(canvas.viewport(), button, NO_KEY, start)
    for point in end:
        move(point, button)
    QTest.mouseRelease(canvas.viewport(), button, NO_KEY, end[-1] if end else start)


def press(keys, widget=canvas):
    for key in keys:
        QTest.keyClick(widget, key)
        settle()


def hold(key):
    """Send what a key does that is held for two seconds."""
    QTest.keyPress(canvas, key)
    for kind in [QEvent.Type.KeyRelease, QEvent.Type.KeyPress] * 32:
        QApplication.sendEvent(canvas, QKeyEvent(kind, ord(key.upper()), NO_KEY, key, True))
        QTest.qWait(1)
    QTest.keyRelease(canvas, key)
    settle()


def click(name):
    settle()
    QTest.mouseClick(panel.page.findChild(QToolButton, name), LEFT)
    settle()


def menu(name):
    iface.mainWindow().findChild(QAction, name).trigger()
    settle()


def turn_to(title):
    tabs = panel.tabs.tabBar()
    (index,) = (index for index in range(tabs.count()) if tabs.tabText(index) == title)
    QTest.mouseClick(tabs, LEFT, NO_KEY, tabs.tabRect(index).center())
    settle()


def choose(title, layer):
    panel.page.findChild(QComboBox, title).setLayer(layer)
    settle()
    return layer


def add_layer(source):
    return project.addMapLayer(QgsVectorLayer(source, Path(source).stem))


def correct(source):
    turn_to("Correct")
    return choose("buildings", add_layer(source))


def use_model(path):
    panel.model.insertItem(0, path)
    panel.model.setCurrentIndex(0)
    panel.model.activated.emit(0)


def run(main):
    def start():
        iface.mainWindow().resize(1390, 900)
        project.addMapLayer(QgsRasterLayer(plan["scene"], Path(plan["scene"]).stem))
        QTest.qWait(300)
        next(
            a for a in iface.pluginToolBar().actions() if "correct buildings" in a.text()
        ).trigger()
        QTest.keyClick(panel.model, Qt.Key.Key_Down)
        main()
        plugins["bldgx_qgis"].unload()
        PLAN.with_name("seen.json").write_text(json.dumps(seen), "utf-8")
        os._exit(0)

    faulthandler.enable(sys.__stderr__)
    sys.excepthook = fail
    watch = QTimer(panel, interval=50, timeout=answer_a_question)
    watch.start()
    QTimer.singleShot(0, start)
