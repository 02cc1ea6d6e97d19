"""Fine-tunes on the done areas, and replaces the buildings that the user has left alone."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsFeatureRequest, QgsGeometry, QgsSpatialIndex

from ..program import Message
from .editing import CHECKED, CORRECTED, EditError, Editor, describe_fields, from_hex, to_hex, value
from .marking import around, ground
from .record import Record

MINUTES = 1.0
# A larger layer is predicted again only within the map's view.
_MOST_BUILDINGS, _MOST_M2 = 20_000, 10e6
# A new outline is left out if this share of it lies on something that the user has settled.
_CLASH = 0.25
# An outline whose area differs this much from its field area_m2 has been edited by hand.
_RESHAPED = 0.003


class Lesson:
    """One press of Learn. ``view`` is the map's view in the layer's CRS."""

    def __init__(self, editor: Editor, record: Record, view: QgsGeometry) -> None:
        self._editor, self._record, layer = editor, record, editor.layer
        if not record.shapes("done"):
            raise EditError("First correct every building in an area, and mark that area as done.")
        if layer.subsetString():
            raise EditError(
                f"Clear the filter of {layer.name()} first, or Learn would miss buildings."
            )
        layer.updateExtents()
        self._area = QgsGeometry.fromRect(around(layer, QgsGeometry.fromRect(layer.extent()), 20))
        measure = ground(layer).measureArea
        self.is_partial = layer.featureCount() > _MOST_BUILDINGS or measure(self._area) > _MOST_M2
        if self.is_partial:
            self._area = view
            if measure(view) > _MOST_M2:
                raise EditError("On so large a layer, Learn works within the view; zoom in first.")

    def question(self) -> Message:
        layer, done = self._editor.layer, self._record.shapes("done")
        labels = {
            feature.id(): to_hex(feature.geometry())
            for area in done
            for feature in layer.getFeatures(QgsFeatureRequest(area.boundingBox()))
            if feature.hasGeometry()
        }
        return {
            "do": "learn",
            "labels": list(labels.values()),
            "done": list(map(to_hex, done)),
            "area": to_hex(self._area),
            "minutes": MINUTES,
            "output": str(self._record.model),
            "fields": describe_fields(layer),
        }

    def apply(self, answer: Message) -> tuple[int, int]:
        """Return how many buildings went, and how many came."""
        editor, record = self._editor, self._record
        done, moved = _Shapes(record.shapes("done")), _Shapes(record.shapes("moved"))
        measure = ground(editor.layer)
        features = list(editor.layer.getFeatures(QgsFeatureRequest(self._area.boundingBox())))

        def is_users(feature: Any) -> bool:
            shape, area = feature.geometry(), value(feature, "area_m2")
            return bool(
                value(feature, CHECKED)
                or value(feature, CORRECTED)
                or not answer["is_predicted"]
                or any(
                    value(feature, name) not in (None, "", False) for name in answer["other_fields"]
                )
                or value(feature, "confidence") is None
                or (
                    area
                    and editor.layer.crs().isValid()
                    and abs(measure.measureArea(shape) / area - 1) > _RESHAPED
                )
                or not self._area.contains(shape)
                or done.share_of(shape) > 0
                or moved.share_of(shape) > 0.99
            )

        settled = {feature.id(): feature.geometry() for feature in features if is_users(feature)}
        kept = _Shapes(list(settled.values()))
        standing = _Shapes([feature.geometry() for feature in features])
        # A removal that was undone no longer counts.
        removed = _Shapes(
            [shape for shape in record.shapes("removed") if standing.share_of(shape) < 0.99]
        )
        added = 0
        with editor.step("bldgx: learn"):
            for feature in features:
                if feature.id() not in settled:
                    editor.remove(feature.id())
            for text, values in answer["buildings"]:
                shape = from_hex(text)
                clash = max(shapes.share_of(shape) for shapes in (done, kept, removed))
                if clash < _CLASH and not removed.lies_in(shape):
                    shape = kept.cut_from(shape)
                    if values.get("area_m2") and editor.layer.crs().isValid():
                        values["area_m2"] = round(measure.measureArea(shape), 3)
                    editor.add(shape, values, answer["ids"])
                    added += 1
        return len(features) - len(settled), added


class _Shapes:
    def __init__(self, shapes: list[QgsGeometry]) -> None:
        self._shapes, self._index = [shape.makeValid() for shape in shapes], QgsSpatialIndex()
        for number, shape in enumerate(self._shapes):
            self._index.addFeature(number, shape.boundingBox())

    def share_of(self, shape: QgsGeometry) -> float:
        """Return the share of the shape that these cover."""
        return (
            1 - self._rest(shape).area() / shape.area() if self._near(shape) and shape.area() else 0
        )

    def lies_in(self, shape: QgsGeometry) -> bool:
        """Return whether most of one of these lies in the shape, and is a good part of it."""
        return any(
            other.intersection(shape).area() > max(0.5 * other.area(), 0.1 * shape.area())
            for other in self._near(shape)
        )

    def cut_from(self, shape: QgsGeometry) -> QgsGeometry:
        """Return the largest part of the shape that these leave."""
        return max(self._rest(shape).asGeometryCollection(), key=QgsGeometry.area)

    def _rest(self, shape: QgsGeometry) -> QgsGeometry:
        for other in self._near(shape):
            shape = shape.difference(other)
        return shape

    def _near(self, shape: QgsGeometry) -> list[QgsGeometry]:
        found = (self._shapes[number] for number in self._index.intersects(shape.boundingBox()))
        return [other for other in found if other.intersects(shape)]
