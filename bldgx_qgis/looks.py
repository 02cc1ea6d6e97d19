"""The colours in which the plugin draws buildings, edits and marks."""

from __future__ import annotations

from typing import Any, NamedTuple

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsCentroidFillSymbolLayer,
    QgsFillSymbol,
    QgsMapLayer,
    QgsMarkerSymbol,
    QgsProperty,
    QgsReadWriteContext,
    QgsRenderContext,
    QgsRendererCategory,
    QgsSingleSymbolRenderer,
    QgsSymbolLayer,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.gui import QgsRubberBand
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtGui import QColor
from qgis.PyQt.QtXml import QDomDocument


class Look(NamedTuple):
    label: str
    colour: str
    opacity: int


STATES = {
    "doubtful": Look("doubtful", "#e69f00", 70),
    "unseen": Look("not checked", "#56b4e9", 60),
    "kept": Look("kept", "#00c060", 15),
    "corrected": Look("corrected", "#b388ff", 40),
}
FAINT = Look("faint roof", "#ffff00", 30)
DOUBTFUL = 0.6
POLYGON = QgsWkbTypes.GeometryType.PolygonGeometry
_EDITS = {
    "added": Look("Added", "#009e73", 110),
    "removed": Look("Removed", "#d55e00", 110),
    "changed": Look("Changed: the old outline", "#f0e442", 60),
    "unsettled": Look("Unsettled: finish it by hand", "#ff40ff", 110),
}
_BADGES = {
    "accept": {"name": "circle", "color": STATES["kept"].colour},
    "separate": {"name": "square", "color": STATES["kept"].colour},
    "reject": {"name": "diamond", "color": "#000000"},
}


def is_polygons(layer: Any) -> bool:
    return isinstance(layer, QgsVectorLayer) and layer.geometryType() == POLYGON


def outline_band(canvas: Any, colour: str, *, dashed: bool = False, fill: int = 0) -> QgsRubberBand:
    band, inside = QgsRubberBand(canvas, POLYGON), QColor(colour)
    inside.setAlpha(fill)
    band.setStrokeColor(QColor(colour))
    band.setFillColor(inside)
    band.setWidth(2)
    band.setLineStyle(Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine)
    return band


def of_edits() -> Any:
    return _by_value("edit", _EDITS)


def of_dots() -> Any:
    style = {"color": "#ffff00", "outline_color": "#000000", "size": "2.6"}
    return QgsSingleSymbolRenderer(QgsMarkerSymbol.createSimple(style))


def review_style(layer: Any, *, is_filled: bool) -> str:
    """Return QML that shows how far each building has come. The layer is not touched."""
    tests = {"corrected": "corrected", "checked": "kept", "quality": "doubtful"}
    cases = " ".join(
        f"WHEN {field} {f'<= {DOUBTFUL}' if field == 'quality' else ''} THEN '{state}'"
        for field, state in tests.items()
        if layer.fields().lookupField(field) >= 0
    )
    looks = {name: look._replace(opacity=look.opacity * is_filled) for name, look in STATES.items()}
    return _qml(_by_value(f"CASE {cases} ELSE 'unseen' END" if cases else "'unseen'", looks))


def decision_style(layer: Any) -> str:
    """Return QML for the layer's own style, with a badge on each change that is decided."""
    if layer.fields().lookupField("decision") < 0:
        return ""
    renderer = layer.renderer().clone()
    for symbol in renderer.symbols(QgsRenderContext()):
        for decision in _BADGES:
            symbol.appendSymbolLayer(_badge(decision))
    return _qml(renderer)


def _badge(decision: str) -> Any:
    style = {"outline_color": "#ffffff", "outline_width": "0.4", "size": "4", **_BADGES[decision]}
    badge = QgsCentroidFillSymbolLayer()
    badge.setPointOnSurface(True)
    badge.setSubSymbol(QgsMarkerSymbol.createSimple(style))
    is_shown = QgsProperty.fromExpression(f"lower(trim(decision)) IS '{decision}'")
    badge.setDataDefinedProperty(QgsSymbolLayer.Property.PropertyLayerEnabled, is_shown)
    return badge


def _qml(renderer: Any) -> str:
    holder, document = QgsVectorLayer("Polygon", "", "memory"), QDomDocument()
    holder.setRenderer(renderer)
    holder.exportNamedStyle(document, QgsReadWriteContext(), QgsMapLayer.StyleCategory.Symbology)
    return document.toString()


def _by_value(expression: str, looks: dict[str, Look]) -> Any:
    def symbol(look: Look) -> Any:
        fill = f"#{look.opacity:02x}{look.colour[1:]}"
        style = {"color": fill, "outline_color": look.colour, "outline_width": "0.4"}
        return QgsFillSymbol.createSimple(style)

    categories = [
        QgsRendererCategory(name, symbol(look), look.label) for name, look in looks.items()
    ]
    return QgsCategorizedSymbolRenderer(expression, categories)
