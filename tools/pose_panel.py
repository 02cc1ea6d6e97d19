"""Run by the QGIS desktop for ``draw_picture``: finishes a screen, and points at a missed roof."""

from driving import correct, draw, hover, note, panel, plan, press, run
from qgis.PyQt.QtWidgets import QDockWidget
from qgis.utils import iface


def main() -> None:
    for dock in iface.mainWindow().findChildren(QDockWidget):
        dock.setVisible(dock is panel)
    panel.model.setCurrentText("accurate")
    panel.model.activated.emit(0)
    layer = correct(plan["buildings"])
    press("nd")
    review = panel.review
    houses = sorted(review.walk.buildings(review._shape()), key=lambda h: -h.geometry().area())
    missed, _, redrawn = (house.geometry().pointOnSurface().asWkt() for house in houses[:3])
    layer.commitChanges()
    layer.dataProvider().deleteFeatures([house.id() for house in houses[:2]])
    iface.mapCanvas().zoomByFactor(1.2)
    draw(redrawn)
    hover(missed)
    note("panel", picture=True)


run(main)
