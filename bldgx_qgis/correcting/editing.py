"""Changes a layer through its edit buffer, one undo step at a time. Nothing is ever saved."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from qgis.core import (
    QgsFeatureRequest,
    QgsGeometry,
    QgsPointXY,
    QgsVectorLayer,
    QgsVectorLayerUtils,
    QgsWkbTypes,
)

from ..program import Message

CHECKED, CORRECTED, DECISION = "checked", "corrected", "decision"
_SAMPLE = 200
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# These are bldgx's own ids, and those that only OpenStreetMap can give out.
_RANDOM = re.compile(r"(?=.*[a-f])[0-9a-f]{16}|(way|relation)/.*")
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)")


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
        self._highest: dict[tuple[int, tuple[str, str]], str] = {}

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        """Make all the changes within one undo step, or none of them."""
        layer = self.layer
        if not (layer.isEditable() or layer.startEditing()):
            raise EditError(f"{layer.name()} is read-only; export a copy, and correct that.")
        self._activate(layer)
        layer.beginEditCommand(title)
        self.is_editing, self._highest = True, {}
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
            QgsVectorLayer(f"None?field={name}:{stored_kind}", "", "memory").fields()[0]
            for stored_kind in (kind, "integer(1)")
        )
        if not any(map(self.layer.addAttribute, fields)):
            raise EditError(f"{self.layer.name()} takes no new field {name}; use a GeoPackage.")

    def set_values(self, fid: int, values: Message) -> None:
        for index, content in self._by_index(values).items():
            self._check(self.layer.changeAttributeValue(fid, index, content))

    def reshape(self, fid: int, geometry: QgsGeometry) -> None:
        stored = self._as_stored(geometry, self.layer.getFeature(fid))
        self._check(self.layer.changeGeometry(fid, stored))

    def remove(self, fid: int) -> None:
        self._check(self.layer.deleteFeature(fid))

    def add(self, geometry: QgsGeometry, values: Message, ids: Message, like: Any = None) -> None:
        """Add a feature with the attributes of ``like``, other than its ids.

        ``ids`` names the field that gets a ``new`` one, and the ``others``, which stay empty. It
        may list ``retired`` ids.
        """
        layer, fields = self.layer, self.layer.fields()
        attributes = dict(enumerate(like.attributes())) if like is not None else {}
        attributes.update(self._by_index(values))
        for index in (*layer.primaryKeyAttributes(), *map(fields.lookupField, ids["others"])):
            attributes.pop(index, None)
        index = fields.lookupField(ids["new"] or "")
        if index >= 0 and index not in layer.primaryKeyAttributes():
            attributes[index] = self._new_id(
                index, like and like.attribute(index), ids.get("retired", ())
            )
        stored = self._as_stored(geometry, like)
        self._check(layer.addFeature(QgsVectorLayerUtils.createFeature(layer, stored, attributes)))

    def _new_id(self, index: int, like: Any, retired: Iterable[Any]) -> int | str:
        """Return the next number of a series, after every id that the layer has or has had."""
        layer, field = self.layer, self.layer.fields()[index]
        model = "0" if field.isNumeric() else str(like or layer.maximumValue(index) or "")
        if _UUID.search(model):
            fresh = str(uuid.uuid4())
            return _UUID.sub(fresh.upper() if model.isupper() else fresh, model)
        if _RANDOM.fullmatch(model) or not (found := _NUMBERED.fullmatch(model)):
            return uuid.uuid4().hex[: min(field.length(), 16) if field.length() > 0 else 16]
        series = found[1], found[3]
        if (index, series) not in self._highest:
            # The file also has the features that a filter hides, and those deleted since saving.
            stored = layer.clone()
            stored.setSubsetString("")
            used = list(retired)
            for source in (layer, stored):
                used += (
                    [source.maximumValue(index)]
                    if field.isNumeric()
                    else source.uniqueValues(index)
                )
            texts = (str(int(each) if isinstance(each, float) else each) for each in used)
            matches = filter(None, map(_NUMBERED.fullmatch, texts))
            digits = [match[2] for match in matches if (match[1], match[3]) == series]
            self._highest[index, series] = max(digits, key=int, default="0")
        last = self._highest[index, series]
        self._highest[index, series] = number = str(int(last) + 1).zfill(len(last))
        return int(number) if field.isNumeric() else number.join(series)

    def _by_index(self, values: Message) -> dict[int, Any]:
        fields, indexed = self.layer.fields(), {}
        for name, content in values.items():
            if (index := fields.lookupField(name)) >= 0:
                indexed[index] = (
                    int(content)
                    if isinstance(content, bool) and fields[index].isNumeric()
                    else content
                )
        return indexed

    def _as_stored(self, geometry: QgsGeometry, old: Any) -> QgsGeometry:
        """Convert to the layer's type. Z and M come from the old feature, or from the nearest."""
        layer = self.layer
        stored, *rest = geometry.coerceToType(layer.wkbType())
        if rest:
            raise EditError(f"{layer.name()} takes no outline in several parts.")
        if not (QgsWkbTypes.hasZ(layer.wkbType()) or QgsWkbTypes.hasM(layer.wkbType())):
            return stored
        box = geometry.boundingBox()
        near = (
            [old] if old else layer.getFeatures(QgsFeatureRequest(box.buffered(10 * box.width())))
        )
        shapes = [feature.geometry() for feature in near if feature.hasGeometry()]
        source = min(shapes, key=geometry.distance, default=None)
        for number, vertex in enumerate(list(stored.vertices())):
            z, m = _on_wall(source, vertex) if source else (0, 0)
            vertex.setZ(z)
            vertex.setM(m if old else 0)
            stored.moveVertex(vertex, number)
        return stored

    def _check(self, succeeded: bool) -> None:
        if not succeeded:
            raise EditError(f"{self.layer.name()} refused the edit; export it as a GeoPackage.")


def _on_wall(shape: QgsGeometry, vertex: Any) -> tuple[float, float]:
    """Return the z and the m of the point of a shape's walls that is nearest to the vertex."""
    _, nearest, after, _ = shape.closestSegmentWithContext(QgsPointXY(vertex))
    start, end = shape.vertexAt(after - 1), shape.vertexAt(after)
    share = nearest.distance(QgsPointXY(start)) / (start.distance(end) or 1)
    return start.z() + share * (end.z() - start.z()), start.m() + share * (end.m() - start.m())
