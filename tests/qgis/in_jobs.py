"""Run by the QGIS desktop: finds, compares and counts from the panel, and notes what it sees."""

import shutil
from pathlib import Path

import processing
from driving import (
    RIGHT,
    add_layer,
    canvas,
    choose,
    click,
    colour_at,
    draw,
    hold,
    iface,
    menu,
    note,
    panel,
    plan,
    press,
    project,
    rows,
    run,
    seen,
    settle,
    show,
    status,
    turn_to,
)
from qgis.core import QgsProcessingException, QgsProcessingFeatureSourceDefinition, QgsVector
from qgis.PyQt.QtCore import QObject, Qt, QUrl, pyqtSlot
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtTest import QTest
from qgis.PyQt.QtWidgets import QComboBox


class Browser(QObject):
    @pyqtSlot(QUrl)
    def show(self, url):
        seen["opened"] = url.toLocalFile()


def named(name):
    (layer,) = project.mapLayersByName(name)
    return layer


def find():
    Path("project").mkdir()
    project.write(str(Path("project/town.qgz").absolute()))
    add_layer(plan["zones"])
    click("find")
    note("found")
    turn_to("Count")
    seen["to be counted"] = panel.page.buildings.currentLayer().name()
    turn_to("Find")
    click("find")
    note("found again")
    project.removeMapLayer(named("scene_buildings_2"))
    choose("buildings", named("scene_buildings"))


def run_with_an_unsaved_building(layer):
    """Return the failure of each algorithm, or else its count of buildings."""
    press("n1")
    first = next(
        each for each in layer.getFeatures() if panel.review._shape().contains(each.geometry())
    )
    middle = first.geometry().pointOnSurface().asWkt()
    draw(middle, RIGHT)
    settle()
    draw(middle)
    note("unsaved")
    area, scene = QgsProcessingFeatureSourceDefinition(layer.id()), plan["scene"]
    runs = {
        "count": {"INPUT": layer, "GRID": 100},
        "statement": {"INPUT": layer, "ZONES": layer},
        "sample": {"INPUT": layer},
        "measure": {"INPUT": layer},
        "deliver": {"INPUT": layer},
        "evaluate": {"INPUT": layer, "TRUTH": layer, "AREA": area},
        "compare": {"NOW": layer, "BEFORE": layer, "ZONES": layer},
        "report": {"INPUT": layer, "IMAGE": scene},
        "predict": {"INPUT": scene, "GUIDE": layer, "MODEL": "fast"},
        "train": {"INPUT": scene, "LABELS": layer, "MODEL": "fast", "MINUTES": 0},
    }
    seen["algorithms"] = {}
    for name, parameters in runs.items():
        try:
            found = processing.run(f"bldgx:{name}", {**parameters, "OUTPUT": "TEMPORARY_OUTPUT"})
            seen["algorithms"][name] = found.get("BUILDINGS") or found.get("SAME") or 0
        except QgsProcessingException as error:
            seen["algorithms"][name] = str(error)
    layer.rollBack()


def compare():
    turn_to("Compare")
    choose("register", add_layer(plan["register"]))
    click("update")
    note("nothing to update")
    click("compare")
    note("compared")
    press("n")
    note("change", picture=True)
    canvas.setCenter(canvas.center() + QgsVector(235, 0))
    press("x")
    note("off the screen")
    hold("x")
    note("held")
    menu("mActionUndo")
    note("taken back")
    for _ in range(3):
        middle = panel.review._shape().centroid().asWkt()
        press("s" if "was added" in status() else "k")
    note("decided", picture=True)
    seen["badge"] = colour_at(middle)
    legend = iface.layerTreeView().layerTreeModel()
    for entry in legend.layerLegendNodes(project.layerTreeRoot().findLayer(panel.review.layer)):
        entry.setData(Qt.CheckState.Unchecked, Qt.ItemDataRole.CheckStateRole)
    seen["hidden badge"] = colour_at(middle)
    click("update")
    note("updated", picture=True)
    seen["styles"] = {
        name: named(name).renderer().dump() for name in ("cadastre", "cadastre_updated")
    }
    seen["edits"] = rows(named("cadastre_updated_edits"))
    seen["edit styles"] = [
        each.value() for each in named("cadastre_updated_edits").renderer().categories()
    ]
    panel.review.layer.rollBack()


def count_by_dots():
    turn_to("Count")
    found = choose("buildings", named("scene_buildings"))
    click("count")
    note("unchecked")
    click("sample")
    press("n")
    for number in range(len(panel.review.walk.order)):
        for building in found.getFeatures(panel.review._shape().boundingBox()):
            middle = building.geometry().centroid()
            if panel.review._shape().contains(middle):
                draw(middle.asWkt())
                draw(middle.asWkt(), RIGHT)
                draw(middle.asWkt())
        note("dotted", picture=number == 0)
        press("d")
    menu("mActionUndo")
    note("last cell undone")
    press("d")
    click("count")
    note("counted")
    click("save")
    seen["cells are saved"] = not named("scene_buildings_cells").isModified()


def count_after_a_correction(found):
    cell = next(named("scene_buildings_cells").getFeatures('"found" > 0')).geometry()
    turn_to("Correct")
    choose("buildings", found)
    show(cell.buffer(20, 2).asWkt())
    press("2")
    middles = (building.geometry().pointOnSurface() for building in found.getFeatures())
    draw(next(filter(cell.contains, middles)).asWkt())
    click("save")
    seen["left after the correction"] = found.featureCount()
    turn_to("Count")
    choose("cells", named("scene_buildings_cells"))
    choose("zones", None)
    click("count")
    note("counted again")


def enlarge_the_sample():
    """These cells are small, so that there are more of them to draw."""
    found = choose("buildings", add_layer(plan["all"]))
    choose("cells", add_layer(plan["cells"]))
    choose("truth", add_layer(plan["dots"]))
    QTest.keyClick(panel.page.findChild(QComboBox, "check by"), Qt.Key.Key_Up)
    press("n")
    draw(panel.review._shape().centroid().asWkt())
    press("dd")
    click("sample")
    note("enlarged unsaved")
    click("save")
    click("sample")
    note("enlarged")
    project.removeMapLayer(found)


def count_by_outlines():
    QTest.keyClick(panel.page.findChild(QComboBox, "check by"), Qt.Key.Key_Down)
    click("sample")
    press("n")
    cell = panel.review._shape()
    building = next(
        each
        for each in panel.review.layer.getFeatures()
        if cell.contains(each.geometry().centroid())
    )
    draw(building.geometry().pointOnSurface().asWkt(), RIGHT)
    press("ddd")
    note("outlined", picture=True)
    named("scene_buildings_cells_2").commitChanges()
    choose("zones", named("zones"))
    click("count")
    note("zones counted")


def reopen():
    project.write()
    project.clear()
    shutil.copytree("project", "moved")
    project.read("moved/town.qgz")
    settle()
    choose("cells", named("scene_buildings_cells_2"))
    note("reopened")
    seen["zones reopened"] = panel.page.findChild(QComboBox, "zones").currentText()


def main():
    QDesktopServices.setUrlHandler("file", (browser := Browser()).show)
    find()
    run_with_an_unsaved_building(panel.review.layer)
    compare()
    count_by_dots()
    count_by_outlines()
    count_after_a_correction(named("scene_buildings"))
    enlarge_the_sample()
    reopen()
    browser.deleteLater()


run(main)
