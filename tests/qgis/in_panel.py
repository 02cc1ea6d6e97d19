"""Run by the QGIS desktop: corrects buildings in the panel, and notes what it sees."""

import hashlib
import os
import shutil
import signal
from pathlib import Path

from driving import (
    LEFT,
    RIGHT,
    SECONDS_TO_LOOK,
    add_layer,
    answers,
    canvas,
    choose,
    click,
    colour_at,
    correct,
    draw,
    hold,
    hover,
    menu,
    note,
    panel,
    plan,
    press,
    project,
    review_module,
    rows,
    run,
    seen,
    settle,
    show,
    turn_to,
)
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsGeometry,
    QgsVectorLayer,
)
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QLabel, QTextBrowser, QToolButton
from qgis.utils import iface


def open_layer(name):
    layer = correct(plan[name])
    show(plan["view"])
    return layer


def make_marks():
    open_layer("buildings")
    note("start")
    press("1")
    hover(plan["add"])
    seen["previewed"] = [shape.asWkt() for shape in panel.review.marker._preview.shapes]
    seen["candidates"] = [shape.asWkt() for shape in panel.review.marker._faint.shapes]
    note("hovered", picture=True)
    for action, key in (
        ("add", "1"),
        ("remove", "2"),
        ("split", "3"),
        ("merge", "4"),
        ("box", "1"),
    ):
        press(key)
        draw(plan[action])
        note(action)
    seen["candidates left"] = len(panel.review.marker._faint.shapes)
    menu("mActionUndo")
    note("undone")
    os.kill(panel.review.marker._child._process.processId(), signal.SIGKILL)
    draw(plan["box"])
    note("restarted")
    draw(plan["remove"], RIGHT)
    note("refused")
    seen["filled"] = colour_at(plan["roof"])
    QTest.keyPress(canvas, "h")
    seen["not filled"] = colour_at(plan["roof"])
    QTest.keyRelease(canvas, "h")
    seen["filled again"] = colour_at(plan["roof"])


def walk():
    layer = panel.review.layer
    canvas.zoomByFactor(8)
    press("d")
    note("first", picture=True)
    hold("x")
    hold("d")
    note("second")
    menu("mActionUndo")
    note("back")
    press("d", iface.layerTreeView())
    note("done", picture=True)
    canvas.zoomByFactor(0.4)
    note("zoomed in")
    press("d")
    note("partly done")
    click("learn")
    note("too few")
    seen["file was touched"] = "checked" in QgsVectorLayer(plan["buildings"], "").fields().names()
    seen["record before saving"] = Path(plan["buildings"] + ".review").exists()
    click("save")
    press("d")
    layer.rollBack()
    note("discarded")
    panel.review.record.model.write_bytes(Path(plan["model"]).read_bytes())
    project.removeMapLayer(layer)
    folder = Path(plan["buildings"]).parent
    shutil.copytree(folder, renamed := folder.with_name("renamed"))
    shutil.rmtree(folder)
    layer = correct(f"{renamed / 'buildings.gpkg'}|layername=buildings")
    note("reopened")
    seen["model"] = panel.model.currentText()
    show(seen["first"]["stop"])
    panel.commands["reopen"].trigger()
    note("done area reopened")


def split_a_register():
    layer = open_layer("register")
    layer.setSubsetString("GlobalID <> 'b'")
    press("3")
    draw(plan["split"])
    press("1")
    draw(plan["add"])
    note("register")
    draw(plan["remove"])
    note("hidden")
    layer.rollBack()


def correct_a_wider_register():
    open_layer("wider").setSubsetString("floors <= 2")
    press("3")
    draw(plan["split"])
    note("split with a key")
    press("1")
    draw(plan["add"])
    click("save")
    note("saved behind a filter")
    walk = panel.review.walk
    seen["screens"] = [walk.shape(key).asWkt() for key in walk.order]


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


def correct_a_shapefile():
    layer = open_layer("shapefile")
    press("1")
    draw(plan["add"])
    press("nd")
    click("save")
    note("shapefile")
    panel.close()
    QTest.mouseClick(canvas.viewport(), RIGHT)
    press("ndd")
    seen["edited when closed"] = layer.isModified()
    seen["styles when closed"] = len(canvas.layerStyleOverrides())
    panel.show()


def hurry():
    layer = open_layer("hurried")
    press("1")
    draw(plan["add"])
    settle()
    draw(plan["box"])
    QTest.mouseClick(panel.page.findChild(QToolButton, "save"), LEFT)
    settle()
    seen["saved in a hurry"] = QgsVectorLayer(plan["hurried"]).featureCount()
    draw(plan["roof"], RIGHT)
    turn_to("Compare")
    turn_to("Correct")
    press("n")
    review_module.SECONDS_TO_LOOK = SECONDS_TO_LOOK
    QTest.qWait(500)
    for _ in range(3):
        QTest.keyClick(canvas, "d")
    note("hurried")
    review_module.SECONDS_TO_LOOK = 0
    layer.rollBack()


def correct_a_scratch_layer():
    scratch = add_layer(plan["shapefile"]).materialize(QgsFeatureRequest())
    scratch.setName("scratch")
    choose("buildings", project.addMapLayer(scratch))
    seen["scratch rows"] = len(rows(scratch))
    show(plan["view"])
    answers.extend(["Cancel", "No", "No", "Save"])
    press("2")
    draw(plan["roof"])
    note("cancelled")
    draw(plan["roof"])
    click("save")
    note("not kept")
    click("save")
    note("kept")


def bring_a_record_along():
    key = hashlib.sha256(f"{plan['old']}|layername=old".encode()).hexdigest()[:16]
    old = Path(QgsApplication.qgisSettingsDirPath(), "bldgx_reviews", f"{key}.jsonl")
    old.parent.mkdir(exist_ok=True)
    shutil.copy(plan["record"], old)
    shutil.copy(plan["model"], old.with_suffix(".safetensors"))
    correct(plan["old"])
    seen["stored areas"] = list(map(QgsGeometry.area, panel.review.record.shapes("done")))
    seen["stored model"] = (
        str(panel.review.record.model) if panel.review.record.model.exists() else None
    )


def main():
    project.setCrs(QgsCoordinateReferenceSystem("EPSG:3857"))
    make_marks()
    walk()
    split_a_register()
    correct_a_wider_register()
    click_in_a_block()
    correct_a_shapefile()
    hurry()
    correct_a_scratch_layer()
    bring_a_record_along()
    panel.findChild(QLabel, "manual").linkActivated.emit("")
    manual = panel.findChild(QTextBrowser, "bldgx_manual")
    QTest.qWait(200)
    manual.grab().save("manual.png")
    seen["manual"] = manual.toPlainText()


run(main)
