"""Changes a layer through its edit buffer, one undo step at a time. Nothing is ever saved."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qgis.core import (
    QgsFeatureRequest,
    QgsGeometry,
    QgsVectorLayer,
    QgsVectorLayerUtils,
    QgsWkbTypes,
)

from .child import Message

CHECKED, CORRECTED, DECISION = "checked", "corrected", "decision"
_SAMPLE = 200


class EditError(Exception):
    """The layer does not take an edit. The message tells the user why."""


def to_hex(geometry: QgsGeometry) -> str:
    straight = QgsGeometry(geometry)
    straight.convertToStraightSegment()
    return bytes(straight.asWkb()).hex()


def from_hex(text: str) -> QgsGeometry:
    geometry = QgsGeometry()
    geometry.fromWkb(bytes.fromhex(text))
    return geometry


def value(feature: Any, field: str) -> Any:
    """Return an attribute, or None if it is null or the layer has no such field."""
    index = feature.fieldNameIndex(field)
    found = feature.attribute(index) if index >= 0 else None
    return found if isinstance(found, (bool, int, float, str)) else None


def describe_fields(layer: Any) -> Message:
    """Return each field's type and some of its values, from which bldgx tells which are its own."""
    request = QgsFeatureRequest().setLimit(_SAMPLE).setFlags(QgsFeatureRequest.Flag.NoGeometry)
    features, kinds = (
        list(layer.getFeatures(request)),
        {1: "bool", 2: "int64", 4: "int64", 6: "double"},
    )
    return {
        field.name(): {
            "type": kinds.get(int(getattr(field.type(), "value", field.type())), "string"),
            "values": [value(feature, field.name()) for feature in features],
        }
        for field in layer.fields()
    }


class Editor:
    """``is_editing`` is true while a change is the panel's, and not that of another tool."""

    def __init__(self, layer: Any, activate: Callable[[Any], object]) -> None:
        """``activate`` makes a layer the one to which QGIS's Undo applies."""
        self.layer, self.is_editing, self._activate = layer, False, activate
        self._next_id: int | None = None

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        """Make all the changes within one undo step, or none of them."""
        layer = self.layer
        if not (layer.isEditable() or layer.startEditing()):
            raise EditError(f"{layer.name()} is read-only; export a copy, and correct that.")
        self._activate(layer)
        layer.beginEditCommand(title)
        self.is_editing, self._next_id = True, None
        try:
            yield
            layer.endEditCommand()
        except BaseException:
            layer.destroyEditCommand()
            raise
        finally:
            self.is_editing = False
            layer.triggerRepaint()

    def need_field(self, name: str, kind: str) -> None:
        if self.layer.fields().lookupField(name) >= 0:
            return
        # A Shapefile has no boolean fields, and stores whole numbers instead.
        fields = (
            QgsVectorLayer(f"None?field={name}:{own}", "", "memory").fields()[0]
            for own in (kind, "integer")
        )
        if not any(map(self.layer.addAttribute, fields)):
            raise EditError(f"{self.layer.name()} takes no new field {name}; use a GeoPackage.")

    def set_values(self, fid: int, values: Message) -> None:
        for index, own in self._by_index(values).items():
            self._check(self.layer.changeAttributeValue(fid, index, own))

    def reshape(self, fid: int, geometry: QgsGeometry) -> None:
        self._check(self.layer.changeGeometry(fid, self._as_stored(geometry)))

    def remove(self, fid: int) -> None:
        self._check(self.layer.deleteFeature(fid))

    def add(
        self, geometry: QgsGeometry, values: Message, id_field: str | None, like: Any = None
    ) -> None:
        """Add a feature with a new id, and with the other attributes of ``like``."""
        layer = self.layer
        attributes = dict(enumerate(like.attributes())) if like is not None else {}
        attributes.update(self._by_index(values))
        if id_field is not None and (index := layer.fields().lookupField(id_field)) >= 0:
            attributes[index] = self._new_id(index)
        for index in layer.primaryKeyAttributes():
            attributes.pop(index, None)
        feature = QgsVectorLayerUtils.createFeature(layer, self._as_stored(geometry), attributes)
        self._check(layer.addFeature(feature))

    def _new_id(self, index: int) -> int | str:
        field = self.layer.fields()[index]
        if not field.isNumeric():
            return uuid.uuid4().hex[: min(field.length(), 16) if field.length() > 0 else 16]
        if self._next_id is None:
            self._next_id = int(self.layer.maximumValue(index) or 0)
        self._next_id += 1
        return self._next_id

    def _by_index(self, values: Message) -> dict[int, Any]:
        fields, indexed = self.layer.fields(), {}
        for name, own in values.items():
            if (index := fields.lookupField(name)) >= 0:
                indexed[index] = (
                    int(own) if isinstance(own, bool) and fields[index].isNumeric() else own
                )
        return indexed

    def _as_stored(self, geometry: QgsGeometry) -> QgsGeometry:
        """Convert to the layer's type. A z is taken from the nearest building."""
        if QgsWkbTypes.hasZ(self.layer.wkbType()):
            box = geometry.boundingBox()
            request = QgsFeatureRequest(box.buffered(10 * box.width()))
            near = [own.geometry() for own in self.layer.getFeatures(request) if own.hasGeometry()]
            level = min(near, key=geometry.distance).vertexAt(0).z() if near else 0
            geometry = QgsGeometry(geometry)
            geometry.get().addZValue(level)
        return max(geometry.coerceToType(self.layer.wkbType()), key=QgsGeometry.area)

    def _check(self, succeeded: bool) -> None:
        if not succeeded:
            raise EditError(f"{self.layer.name()} refused the edit; export it as a GeoPackage.")
