"""Sends a mark with the buildings around it to bldgx, and puts the answer into the layer."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsFeatureRequest, QgsGeometry

from ..program import Message
from .editing import (
    CHECKED,
    CORRECTED,
    EditError,
    Editor,
    describe_fields,
    is_settled,
    unfiltered,
    value,
    values,
)
from .record import Record
from .shapes import around, from_hex, ground, to_hex

# bldgx changes nothing further than 150 m from a mark. The rest allows for a rotated image.
_REACH = 220.0


class Neighbourhood:
    """The buildings in a box, with those that the layer's filter hides."""

    def __init__(self, layer: Any, box: Any) -> None:
        self._names, self.hidden = layer.fields().names(), {}
        self.shown = {each.id(): each for each in layer.getFeatures(box) if each.hasGeometry()}
        if layer.subsetString():
            if layer.providerType() == "memory":
                raise EditError(f"Clear the filter of {layer.name()}, or save it as a file.")
            passing = {
                feature.id() for feature in layer.dataProvider().getFeatures(QgsFeatureRequest(box))
            }
            stored = unfiltered(layer)
            self._stored_names = stored.fields().names()
            self.hidden = {
                each.id(): each for each in stored.getFeatures(box) if each.id() not in passing
            }

    def rows(self) -> list[list[Any]]:
        """Return the buildings as bldgx takes them. A hidden one gives way to no other."""
        return [
            [fid, to_hex(each.geometry()), is_settled(each), values(each, self._names)]
            for fid, each in self.shown.items()
        ] + [
            [fid, to_hex(each.geometry()), True, values(each, self._stored_names)]
            for fid, each in self.hidden.items()
        ]

    def outlines(self) -> dict[int, Any]:
        return {fid: feature.geometry().asWkb() for fid, feature in self.shown.items()}


class Mark:
    """One mark in the layer's CRS, from the question to the edit."""

    def __init__(self, editor: Editor, record: Record, action: str, shape: QgsGeometry) -> None:
        self._editor, self._record, self.action, self.shape = editor, record, action, shape
        self._box = around(editor.layer, shape, _REACH)
        self._sent: dict[int, Any] = {}

    def question(self) -> Message:
        layer = self._editor.layer
        near = Neighbourhood(layer, self._box)
        self._sent = near.outlines()
        return {
            "do": "mark",
            "action": self.action,
            "mark": to_hex(self.shape),
            "buildings": near.rows(),
            "clicks": [to_hex(click) for click in self._record.shapes("clicked")],
            "fields": describe_fields(layer),
        }

    def check(self, answer: Message) -> None:
        """Refuse an answer that does not fit the buildings which were sent."""
        concerned = {*answer["removed"], *(fid for fid, *_ in answer["changed"] + answer["added"])}
        if concerned - {None, *self._sent}:
            name = self._editor.layer.name()
            raise EditError(f"The filter of {name} hides a building here; clear it to change that.")

    def outline(self, answer: Message) -> QgsGeometry:
        """Return the building that an add would draw."""
        click = from_hex(answer["click"])
        shapes = (from_hex(shape) for _, shape, _ in answer["changed"] + answer["added"])
        return min(shapes, key=click.distance)

    def apply(self, answer: Message) -> str:
        """Make the edit, and return a sentence on what it did."""
        editor, record = self._editor, self._record
        now = Neighbourhood(editor.layer, self._box)
        if now.outlines() != self._sent:
            raise EditError("The buildings here changed in the meantime; make the mark again.")
        self.check(answer)
        ids = {**answer["ids"], "retired": record.retired()}
        with editor.step(self.action, self.shape):
            for *_, content in answer["changed"] + answer["added"]:
                editor.need_field(CORRECTED)
                # What is left of an outline loses the check that the whole had.
                if not content[CORRECTED]:
                    content[CHECKED] = False
            editor.apply(answer, ids)
            if answer["click"]:
                record.add(editor, "clicked", from_hex(answer["click"]))
            for fid in answer["removed"]:
                if ids["new"]:
                    record.add(editor, "retired", value(now.shown[fid], ids["new"]))
                # The record finds a saved building among the layer's deletions.
                if fid < 0:
                    record.add(editor, "removed", now.shown[fid].geometry())
        return self._in_words(answer)

    def _in_words(self, answer: Message) -> str:
        layer, field = self._editor.layer, answer["ids"]["unsure"]
        words = {"remove": "Removed.", "split": "Split.", "merge": "Merged."}.get(self.action)
        if words is None:
            words = f"Drew a building of {ground(layer).measureArea(self.outline(answer)):,.0f} m²."
        is_copied = field and layer.fields().lookupField(field) not in layer.primaryKeyAttributes()
        if is_copied and any(parent is not None for parent, *_ in answer["added"]):
            words += f" The parts have the same {field}; change that if it is a building's own id."
        return words
