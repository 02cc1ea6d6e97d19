"""Changes a layer through its edit buffer, one undo step at a time. Nothing is ever saved."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from qgis.core import (
    QgsFeatureRequest,
    QgsGeometry,
    QgsPointXY,
    QgsVectorLayer,
    QgsVectorLayerUtils,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QDate, QDateTime
from qgis.PyQt.QtWidgets import QUndoCommand

from ..program import Message
from ..sources import without_placeholders
from .shapes import from_hex

CHECKED, CORRECTED, DECISION = "checked", "corrected", "decision"
_SAMPLE = 200
_NO_IDS: Message = {"new": None, "others": []}
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# These are bldgx's own ids, and those that only OpenStreetMap can give out.
_RANDOM = re.compile(r"(?=.*[a-f])[0-9a-f]{16}|(way|relation)/.*")
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)")


class EditError(Exception):
    """The layer does not take an edit. The message tells the user why."""


def value(feature: Any, field: str) -> Any:
    """Return an attribute, or None if it is null or the layer has no such field."""
    index = feature.fieldNameIndex(field)
    return _plain(feature.attribute(index)) if index >= 0 else None


def values(feature: Any, names: list[str]) -> Message:
    """Return all the attributes for JSON, given the names of the layer's fields."""
    stored = feature if feature.id() >= 0 else without_placeholders(feature)
    return dict(zip(names, map(_plain, stored.attributes())))


def _plain(content: Any) -> Any:
    """A date, which may say that a record has ended, becomes text."""
    if isinstance(content, (bool, int, float, str)):
        return content
    return (
        content.toString("yyyy-MM-dd") or None if isinstance(content, (QDate, QDateTime)) else None
    )


def start_editing(layer: Any) -> None:
    if not (layer.isEditable() or layer.startEditing()):
        raise EditError(f"{layer.name()} is read-only; export a copy, and correct that.")


def is_set(feature: Any, field: str) -> bool:
    """A Shapefile's boolean field may be read as a letter, of which these mean no."""
    return value(feature, field) not in (None, False, "", "F", "f", "N", "n", "?", "0")


def is_settled(feature: Any) -> bool:
    return is_set(feature, CHECKED) or is_set(feature, CORRECTED)


def unfiltered(layer: Any) -> Any:
    """Return the layer as it is saved, with the features that its filter hides."""
    stored = layer.clone()
    stored.setSubsetString("")
    return stored


def describe_fields(layer: Any) -> Message:
    """Return each field's type and some of its values, from which bldgx tells which are its own."""
    request = QgsFeatureRequest().setLimit(_SAMPLE).setFlags(QgsFeatureRequest.Flag.NoGeometry)
    names = layer.fields().names()
    rows = [values(feature, names) for feature in layer.getFeatures(request)]
    return {
        field.name(): {
            "type": _kind(field),
            "values": [row[field.name()] for row in rows],
        }
        for field in layer.fields()
    }


def _kind(field: Any) -> str:
    kinds = {1: "bool", 2: "int64", 4: "int64", 6: "double"}
    return kinds.get(int(getattr(field.type(), "value", field.type())), "string")


class _SideEffect(QUndoCommand):
    # Qt calls an undo command's methods only for as long as Python holds a reference to it.
    alive: ClassVar[list[_SideEffect]] = []

    def __init__(self, do: Callable[[], object], undo: Callable[[], object]) -> None:
        super().__init__()
        self._do, self._undo = do, undo
        self.alive.append(self)

    def redo(self) -> None:
        self._do()

    def undo(self) -> None:
        self._undo()


class Editor:
    def __init__(self, layer: Any, begin: Callable[[QgsGeometry], object]) -> None:
        """``begin`` is called within each undo step, with the place that the step concerns."""
        self.layer, self._begin = layer, begin
        self._highest: dict[tuple[int, tuple[str, str]], str] = {}

    @contextmanager
    def step(self, title: str, place: QgsGeometry) -> Iterator[None]:
        """Make all the changes within one undo step, or none of them."""
        layer = self.layer
        start_editing(layer)
        layer.beginEditCommand(f"bldgx: {title}")
        self._highest, field_count = {}, layer.fields().count()
        try:
            self._begin(place)
            yield
            if layer.fields().count() > field_count:
                self._add_again()
            layer.endEditCommand()
        except BaseException:
            layer.destroyEditCommand()
            raise
        finally:
            layer.triggerRepaint()

    def also(self, do: Callable[[], object], undo: Callable[[], object]) -> None:
        """Do something outside the layer as part of the present step."""
        self.layer.undoStack().push(_SideEffect(do, undo))

    def apply(self, edit: Message, ids: Message) -> None:
        """Make an edit as bldgx describes it."""
        for parent, shape, content in edit["added"]:
            like = None if parent is None else self.layer.getFeature(parent)
            self.add(from_hex(shape), content, ids, like)
        for fid, shape, content in edit["changed"]:
            self.reshape(fid, from_hex(shape))
            self.set_values(fid, content)
        for fid in edit["removed"]:
            self.remove(fid)

    def need_field(self, name: str) -> None:
        if (index := self.layer.fields().lookupField(name)) >= 0:
            field = self.layer.fields()[index]
            if name != DECISION and _kind(field) == "string" and field.length() != 1:
                raise EditError(f"{self.layer.name()} has a field {name} of its own; rename that.")
            return
        # A Shapefile wants a stated length. An older QGIS reads its boolean fields as text.
        is_shapefile = self.layer.dataProvider().storageType() == "ESRI Shapefile"
        flags = [*["boolean"] * (not is_shapefile), "integer(1)", "integer"]
        kinds = ["string(16)"] if name == DECISION else flags
        fields = (
            QgsVectorLayer(f"None?field={name}:{kind}", "", "memory").fields()[0] for kind in kinds
        )
        if not any(map(self.layer.addAttribute, fields)):
            raise EditError(f"{self.layer.name()} takes no new field {name}; use a GeoPackage.")

    def set_values(self, fid: int, given: Message) -> None:
        for index, content in self._by_index(given).items():
            self._check(self.layer.changeAttributeValue(fid, index, content))

    def reshape(self, fid: int, geometry: QgsGeometry) -> None:
        stored = self._as_stored(geometry, self.layer.getFeature(fid))
        self._check(self.layer.changeGeometry(fid, stored))

    def remove(self, fid: int) -> None:
        self._check(self.layer.deleteFeature(fid))

    def add(
        self, geometry: QgsGeometry, given: Message, ids: Message = _NO_IDS, like: Any = None
    ) -> None:
        """Add a feature with the attributes of ``like``, other than its ids.

        ``ids`` names the field that gets a ``new`` one, and the ``others``, which stay empty. It
        may list ``retired`` ids.
        """
        layer, fields = self.layer, self.layer.fields()
        attributes = dict(enumerate(like.attributes())) if like is not None else {}
        attributes.update(self._by_index(given))
        for index in (*layer.primaryKeyAttributes(), *map(fields.lookupField, ids["others"])):
            attributes.pop(index, None)
        index = fields.lookupField(ids["new"] or "")
        if index >= 0 and index not in layer.primaryKeyAttributes():
            attributes[index] = self._new_id(
                index, like and like.attribute(index), ids.get("retired", ())
            )
        stored = self._as_stored(geometry, like)
        self._check(layer.addFeature(QgsVectorLayerUtils.createFeature(layer, stored, attributes)))

    def _add_again(self) -> None:
        """QGIS 3.22 saves a new feature without the values of fields that were added after it."""
        for fid in sorted(self.layer.editBuffer().addedFeatures(), reverse=True):
            feature = self.layer.getFeature(fid)
            self.remove(fid)
            self._check(self.layer.addFeature(feature))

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
            used = list(retired)
            for source in (layer, unfiltered(layer)):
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

    def _by_index(self, given: Message) -> dict[int, Any]:
        fields, indexed = self.layer.fields(), {}
        for name, content in given.items():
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
