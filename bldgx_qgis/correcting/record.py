"""What the panel remembers of a layer that the layer itself cannot hold."""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsGeometry

_FORMAT_VERSION = 1


class Record:
    """Shapes in the layer's CRS, kept in the QGIS profile so that no file of the user's changes.

    The kinds are "done" for areas, "removed" for buildings that the user deleted, and "moved" for
    buildings that the user reshaped with QGIS's own tools.
    """

    def __init__(self, layer: Any) -> None:
        key = hashlib.sha256(layer.source().split("|subset=")[0].encode()).hexdigest()[:16]
        self._path = Path(QgsApplication.qgisSettingsDirPath(), "bldgx_reviews", f"{key}.jsonl")
        self._path.parent.mkdir(exist_ok=True)
        self.model = self._path.with_suffix(".safetensors")

    def shapes(self, kind: str) -> list[QgsGeometry]:
        return [QgsGeometry.fromWkt(own["wkt"]) for own in self._entries() if own["kind"] == kind]

    def add(self, kind: str, shape: QgsGeometry) -> None:
        entry = {"format": _FORMAT_VERSION, "kind": kind, "wkt": shape.asWkt()}
        with self._path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(entry))

    def forget_last(self, kind: str) -> None:
        entries = self._entries()
        if last := [index for index, own in enumerate(entries) if own["kind"] == kind]:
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
