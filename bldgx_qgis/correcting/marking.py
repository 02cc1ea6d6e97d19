"""Sends a mark with the buildings around it to bldgx, and puts the answer into the layer."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsDistanceArea, QgsFeatureRequest, QgsGeometry, QgsPointXY, QgsProject
from qgis.PyQt.QtCore import QDate, QDateTime

from ..program import Message
from .editing import CHECKED, CORRECTED, EditError, Editor, describe_fields, from_hex, to_hex, value
from .record import Record, Recording

# bldgx changes nothing further than 150 m from a mark. The rest allows for a rotated image.
_REACH = 220.0


def ground(layer: Any) -> QgsDistanceArea:
    """Return a measure of metres and m2 on the ground, for shapes in the layer's CRS."""
    measure = QgsDistanceArea()
    measure.setSourceCrs(layer.crs(), QgsProject.instance().transformContext())
    if layer.crs().isValid():
        measure.setEllipsoid("EPSG:7030")
    return measure


def around(layer: Any, shape: QgsGeometry, metres: float) -> Any:
    """Return the shape's bounding box, grown by about so many metres."""
    box = shape.boundingBox()
    step, centre = 1e-5 if layer.crs().isGeographic() else 1.0, box.center()
    length = ground(layer).measureLine(centre, QgsPointXY(centre.x() + step, centre.y()))
    return box.buffered(metres * step / length if length > 0 else metres)


class Mark:
    """One mark in the layer's CRS, from the question to the edit."""

    def __init__(self, editor: Editor, record: Record, action: str, shape: QgsGeometry) -> None:
        self._editor, self._record, self.action, self.shape = editor, record, action, shape
        self._sent: dict[int, Any] = {}

    def question(self) -> Message:
        layer = self._editor.layer
        self._sent, names = self._nearby(), layer.fields().names()
        buildings = [
            [
                fid,
                to_hex(feature.geometry()),
                bool(value(feature, CORRECTED) or value(feature, CHECKED)),
            ]
            for fid, feature in self._sent.items()
        ]
        return {
            "do": "mark",
            "action": self.action,
            "mark": to_hex(self.shape),
            "buildings": buildings,
            "clicks": [to_hex(click) for click in self._record.shapes("clicked")],
            "fields": describe_fields(layer),
            "attributes": [
                {name: _plain(feature, name) for name in names} for feature in self._sent.values()
            ],
        }

    def apply(self, answer: Message) -> None:
        editor, now = self._editor, self._nearby()
        if now.keys() != self._sent.keys() or any(
            feature.geometry().asWkb() != self._sent[fid].geometry().asWkb()
            for fid, feature in now.items()
        ):
            raise EditError("The buildings here changed in the meantime; make the mark again.")
        ids = {**answer["ids"], "retired": self._record.retired()}
        with editor.step(f"bldgx: {self.action}"):
            if answer["changed"] or answer["added"]:
                editor.need_field(CORRECTED, "boolean")
            for parent, shape, values in answer["added"]:
                like = None if parent is None else editor.layer.getFeature(parent)
                editor.add(from_hex(shape), _flagged(values), ids, like)
            for fid, shape, values in answer["changed"]:
                editor.reshape(fid, from_hex(shape))
                editor.set_values(fid, _flagged(values))
            for fid in answer["removed"]:
                editor.remove(fid)
            if answer["click"]:
                click = Recording(self._record, "clicked", from_hex(answer["click"]))
                editor.layer.undoStack().push(click)
        for fid in answer["removed"] if ids["new"] else ():
            self._record.retire(value(now[fid], ids["new"]))
        for fid in answer["removed"] if self.action == "remove" else ():
            self._record.add("removed", now[fid].geometry())

    def _nearby(self) -> dict[int, Any]:
        layer = self._editor.layer
        request = QgsFeatureRequest(around(layer, self.shape, _REACH))
        return {
            feature.id(): feature for feature in layer.getFeatures(request) if feature.hasGeometry()
        }


def unsure(layer: Any, record: Record) -> list[str]:
    """Return what adds have left of outlines in the done areas, unless it was settled since."""
    return [
        to_hex(feature.geometry())
        for area in record.shapes("done")
        for feature in layer.getFeatures(QgsFeatureRequest(area.boundingBox()))
        if feature.hasGeometry() and value(feature, CHECKED) == value(feature, CORRECTED) == 0
    ]


def _flagged(values: Message) -> Message:
    """What is left of an outline is not corrected, and loses the check that the whole had."""
    return (
        {CORRECTED: True, **values} if values.get(CORRECTED, True) else {CHECKED: False, **values}
    )


def _plain(feature: Any, field: str) -> Any:
    """Return an attribute for JSON. A date, which may say that a record has ended, is text."""
    stored = feature.attribute(field)
    is_date = isinstance(stored, (QDate, QDateTime))
    return stored.toString("yyyy-MM-dd") if is_date else value(feature, field)
