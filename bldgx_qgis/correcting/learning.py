"""Tunes the model on the done areas, and proposes changes to what the user has left alone."""

from __future__ import annotations

import os
import shutil
from typing import Any

from qgis.core import QgsGeometry, QgsProcessingUtils

from ..program import Message
from .editing import EditError, Editor, describe_fields, is_settled
from .marking import Neighbourhood
from .record import Record, fingerprint
from .shapes import ShapeIndex, from_hex, ground, to_hex

MINUTES = 1.0
# A larger layer is predicted again only within the map's view.
_MOST_BUILDINGS, _MOST_M2 = 20_000, 10e6


class Lesson:
    """One press of Learn, from the question to the edit. Its shapes are in the layer's CRS."""

    def __init__(
        self, editor: Editor, record: Record, whole: QgsGeometry, view: QgsGeometry
    ) -> None:
        self._editor, self._record, layer = editor, record, editor.layer
        if not record.shapes("done"):
            raise EditError("First correct some screens, and mark each as done.")
        self._refuse_filter()
        measure = ground(layer).measureArea
        self._is_partial = (
            not whole or layer.featureCount() > _MOST_BUILDINGS or measure(whole) > _MOST_M2
        )
        self._area = view if self._is_partial else whole
        if measure(self._area) > _MOST_M2:
            raise EditError("On so large a layer, Learn works within the view; zoom in first.")
        self._model = QgsProcessingUtils.generateTempFilename("learned.safetensors")
        self.answer: Message = {}

    def question(self) -> Message:
        layer, done = self._editor.layer, self._record.shapes("done")
        labels = {
            each.id(): each for area in done for each in layer.getFeatures(area.boundingBox())
        }
        near = Neighbourhood(layer, self._area.boundingBox())
        edited = ShapeIndex(shape.pointOnSurface() for shape in self._record.shapes("moved"))
        self._shapes = {fid: each.geometry() for fid, each in near.shown.items()}
        self._states = {fid: fingerprint(each, layer) for fid, each in near.shown.items()}
        self._index = ShapeIndex(self._shapes.values())
        keys = [layer.fields()[index].name() for index in layer.primaryKeyAttributes()]
        rows = near.rows()
        for row in rows:
            row[2] |= bool(edited.meeting(self._shapes[row[0]]))
            row[3] = {name: content for name, content in row[3].items() if name not in keys}
        return {
            "do": "learn",
            "labels": [to_hex(each.geometry()) for each in labels.values()],
            "unsure": [to_hex(each.geometry()) for each in labels.values() if not is_settled(each)],
            "done": list(map(to_hex, done)),
            "removed": list(map(to_hex, self._record.shapes("removed"))),
            "buildings": rows,
            "area": to_hex(self._area),
            "minutes": MINUTES,
            "output": self._model,
            "fields": describe_fields(layer),
        }

    def proposed(self) -> tuple[list[QgsGeometry], list[QgsGeometry]]:
        """Return the outlines that would go, and those that would come."""
        edits = self._still_valid()
        old, new = ([shape for edit in edits for shape in edit[side]] for side in ("old", "new"))
        return old, new

    def in_words(self) -> str:
        answer = self.answer
        count, before, after = answer["held_out"], answer["before"], answer["after"]
        means = "" if answer["has_trained"] else " Without PyTorch, only the thresholds were tried."
        if count < answer["fewest"]:
            return (
                f"Nothing changes. It takes {answer['fewest']} of your buildings to test a gain "
                f"on, and only {count} could be set aside for that; finish more screens."
            )
        test = f"On {count:,} of your buildings that it did not learn from, the model's F1 score"
        if not answer["has_gained"]:
            outcome = "Learning brought no clear gain there, so nothing changes."
            return f"{test} is {before:.0%}. {outcome}{means}"
        edits = self._still_valid()
        new, redrawn, gone = (
            sum(len(edit[kind]) for edit in edits) for kind in ("added", "changed", "removed")
        )
        return (
            f"{test} went from {before:.0%} to {after:.0%}.{means} Apply would add "
            f"{new:,}, redraw {redrawn:,} and remove {gone:,}{' in the view' * self._is_partial}: "
            "red outlines go, and green ones come. Your own work stays."
        )

    def apply(self) -> str:
        """Make the changes that were shown, and keep the model. Return a sentence on it."""
        self._refuse_filter()
        editor, layer, record = self._editor, self._editor.layer, self._record
        edits, ids = self._still_valid(), {**self.answer["ids"], "retired": record.retired()}
        try:
            record.model.parent.mkdir(exist_ok=True)
            shutil.copyfile(self._model, draft := record.model.with_suffix(".partial"))
            os.replace(draft, record.model)
        except OSError as error:
            raise EditError(f"Cannot write {record.model}: {error.strerror}.") from error
        with editor.step("learn", self._area):
            known = set(layer.editBuffer().addedFeatures())
            for edit in edits:
                editor.apply(edit, ids)
            drawn = layer.editBuffer().addedFeatures().keys() - known
            drawn |= {fid for edit in edits for fid, *_ in edit["changed"]}
            made: set[Any] = {fingerprint(layer.getFeature(fid), layer) for fid in drawn}
            made |= {fid for edit in edits for fid in edit["removed"]}
            editor.also(
                lambda: record.learned.update(made), lambda: record.learned.difference_update(made)
            )
        skipped = len(self.answer["edits"]) - len(edits)
        return f"Changed {len(edits):,} places; Undo takes that back." + (
            f" Left out {skipped:,} where you have worked since." * bool(skipped)
        )

    def _still_valid(self) -> list[Message]:
        """Return the edits at whose places nothing has changed, with the present numbers."""
        layer, fids, valid = self._editor.layer, list(self._shapes), []
        done = ShapeIndex(self._record.shapes("done"))
        for edit in self.answer["edits"]:
            old = [
                self._shapes[fid] for fid in edit["removed"] + [fid for fid, *_ in edit["changed"]]
            ]
            new = [from_hex(shape) for _, shape, _ in edit["changed"] + edit["added"]]
            place = QgsGeometry.unaryUnion([shape.convexHull() for shape in old + new])
            then = [fids[number] for number in self._index.meeting(place)]
            near = (
                each
                for each in layer.getFeatures(place.boundingBox())
                if each.geometry().intersects(place)
            )
            now = {fingerprint(each, layer): each.id() for each in near}
            if sorted(now) != sorted(map(self._states.__getitem__, then)) or any(
                map(done.meeting, old + new)
            ):
                continue
            number = {None: None, **{fid: now[self._states[fid]] for fid in then}}
            renumbered = {
                kind: [[number[fid], *rest] for fid, *rest in edit[kind]]
                for kind in ("changed", "added")
            }
            removed = [number[fid] for fid in edit["removed"]]
            valid.append({**renumbered, "removed": removed, "old": old, "new": new})
        return valid

    def _refuse_filter(self) -> None:
        if (layer := self._editor.layer).subsetString():
            raise EditError(
                f"Clear the filter of {layer.name()} first, or Learn would miss buildings."
            )
