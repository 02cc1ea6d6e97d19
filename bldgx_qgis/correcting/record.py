"""What the panel remembers of a layer that the layer itself cannot hold."""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsGeometry
from qgis.PyQt.QtWidgets import QUndoCommand

_FORMAT_VERSION = 1
# Qt calls an undo command's methods only for as long as Python holds a reference to it.
_recordings: list[Recording] = []


class Record:
    """Shapes in the layer's CRS, kept in the QGIS profile so that no file of the user's changes.

    The kinds are "done" for areas, "removed" for buildings that the user deleted, "moved" for
    buildings that the user reshaped with QGIS's own tools, and "clicked" for the point of each add.
    """

    def __init__(self, layer: Any) -> None:
        key = hashlib.sha256(layer.source().split("|subset=")[0].encode()).hexdigest()[:16]
        self._path = Path(QgsApplication.qgisSettingsDirPath(), "bldgx_reviews", f"{key}.jsonl")
        self._path.parent.mkdir(exist_ok=True)
        self.model = self._path.with_suffix(".safetensors")

    def shapes(self, kind: str) -> list[QgsGeometry]:
        return [
            QgsGeometry.fromWkt(entry["wkt"]) for entry in self._entries() if entry["kind"] == kind
        ]

    def add(self, kind: str, shape: QgsGeometry) -> None:
        self._append({"kind": kind, "wkt": shape.asWkt()})

    def retire(self, value: Any) -> None:
        """Note the id of a building that is removed, so that no other gets it."""
        self._append({"kind": "retired", "id": value})

    def retired(self) -> list[Any]:
        return [entry["id"] for entry in self._entries() if entry["kind"] == "retired"]

    def _append(self, entry: dict[str, Any]) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps({"format": _FORMAT_VERSION, **entry}))

    def forget_last(self, kind: str, shape: QgsGeometry | None = None) -> None:
        """Forget the latest shape of a kind, or the latest that equals this one."""
        entries, wkt = self._entries(), shape and shape.asWkt()
        if last := [
            row
            for row, entry in enumerate(entries)
            if entry["kind"] == kind and wkt in (None, entry["wkt"])
        ]:
            del entries[last[-1]]
            draft = self._path.with_suffix(".partial")
            draft.write_text("\n".join(map(json.dumps, entries)), encoding="utf-8")
            os.replace(draft, self._path)

    def _entries(self) -> list[dict[str, Any]]:
        entries = []
        for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
            # A crash can leave the last line unfinished.
            with suppress(ValueError):
                entries.append(json.loads(line))
        return entries


class Recording(QUndoCommand):
    """Adds a shape to the record as part of an undo step, so that Undo takes it out again."""

    def __init__(self, record: Record, kind: str, shape: QgsGeometry) -> None:
        super().__init__()
        self._record, self._entry = record, (kind, shape)
        _recordings.append(self)

    def redo(self) -> None:
        self._record.add(*self._entry)

    def undo(self) -> None:
        self._record.forget_last(*self._entry)
