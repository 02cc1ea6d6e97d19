"""What the panel remembers of a layer that the layer itself cannot hold."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

from qgis.core import QgsApplication, QgsFeatureRequest, QgsGeometry, QgsVectorLayer
from qgis.PyQt.QtCore import QObject, pyqtSignal
from qgis.PyQt.QtWidgets import QMessageBox

from .. import sources
from ..naming import REVIEW_SUFFIX
from ..program import Message
from .editing import Editor, is_settled, values
from .shapes import to_hex

_FORMAT_VERSION = 1
_MODEL_SUFFIX = ".safetensors"
# More edits than this at once are a calculation over the layer, and not work on single buildings.
_MOST_EDITS = 50_000


def fingerprint(feature: Any, layer: Any) -> tuple[str, str]:
    """Return what tells a building from any other state of it, before and after saving."""
    row, names = values(feature, layer.fields().names()), layer.fields().names()
    for key in layer.primaryKeyAttributes():
        del row[names[key]]
    filled = {name: content for name, content in row.items() if content is not None}
    return to_hex(feature.geometry()), json.dumps(filled)


def record_path(layer: Any) -> Path:
    """A file's record lies beside it. Any other layer's is in the QGIS profile."""
    file = layer.source().partition("|")[0]
    if layer.providerType() != "ogr" or not os.path.exists(file):
        return _in_profile(layer.source().partition("|subset=")[0])
    has_tables = sources.is_in_a_database(layer) or os.path.isdir(file)
    name = has_tables and sources.stored_name(layer)
    return Path(os.path.normpath(file) + REVIEW_SUFFIX, f"{quote(name or 'layer', safe='')}.jsonl")


def _in_profile(source: str) -> Path:
    key = hashlib.sha256(source.encode()).hexdigest()[:16]
    return Path(QgsApplication.qgisSettingsDirPath(), "bldgx_reviews", f"{key}.jsonl")


def bring_along(layer: Any) -> None:
    """Move a record that bldgx 0.3 kept in the profile to the layer's file."""
    if not (
        isinstance(layer, QgsVectorLayer) and layer.isValid() and layer.providerType() == "ogr"
    ):
        return
    if not any(_in_profile("").parent.glob("*")):
        return
    source = layer.source().partition("|subset=")[0]
    # The same layer has several names, by the way in which it was opened.
    path, name = sources.file_of(layer) or (source, "")
    aliases = [path, f"{path}|layername={sources.stored_name(layer)}"] if name is None else []
    for old in map(_in_profile, {source, *aliases}):
        # Beside a file that is read-only, nothing can be added to the review either.
        with suppress(OSError):
            if old.exists():
                move_record(old, record_path(layer))


def move_record(old: Path, new: Path) -> None:
    if old == new:
        return
    new.parent.mkdir(exist_ok=True)
    if (model := old.with_suffix(_MODEL_SUFFIX)).exists() and not new.with_suffix(
        _MODEL_SUFFIX
    ).exists():
        shutil.move(model, new.with_suffix(_MODEL_SUFFIX))
    with new.open("ab") as file:
        file.write(b"\n" + old.read_bytes())
    old.unlink()


class Record(QObject):
    """Entries that are undone, saved and discarded together with the layer's edits.

    An entry is a shape in the layer's CRS. Its kind is "done" for an area, "screen" for one screen
    of the grid, "clicked" for the point of an add, "removed" for a deleted building, and "moved"
    for one that was edited with QGIS's own tools. The kind "retired" has an id instead.
    ``changed`` gives each done area that comes or goes.
    """

    changed = pyqtSignal(object)
    # A record outlasts the panel's use of its layer, since the edits may be saved later.
    _of_layers: ClassVar[dict[str, Record]] = {}

    @classmethod
    def of(cls, layer: Any) -> Record:
        if (key := layer.id()) not in cls._of_layers:
            cls._of_layers[key] = cls(layer)
            layer.willBeDeleted.connect(lambda: cls._of_layers.pop(key))
        cls._of_layers[key]._read()
        return cls._of_layers[key]

    def __init__(self, layer: Any) -> None:
        super().__init__()
        self._layer = layer
        self._saved: list[Message] = []
        self._unsaved: list[Message] = []
        self._saving: list[Message] = []
        self._unwritten: list[Message] = []
        # These are the fingerprints that Learn has made, and the numbers that it has removed.
        self.learned: set[Any] = set()
        layer.beforeCommitChanges.connect(self._gather)
        layer.afterCommitChanges.connect(self._save)

    @property
    def model(self) -> Path:
        return record_path(self._layer).with_suffix(_MODEL_SUFFIX)

    def shapes(self, kind: str) -> list[QgsGeometry]:
        entries = self._saved + self._unsaved
        entries += self._by_hand() if kind in ("removed", "moved") else []
        return [QgsGeometry.fromWkt(entry["wkt"]) for entry in entries if entry["kind"] == kind]

    def retired(self) -> list[Any]:
        return [entry["id"] for entry in self._saved + self._unsaved if entry["kind"] == "retired"]

    def add(self, editor: Editor, kind: str, content: Any) -> None:
        """Add a shape, or an id, as part of the editor's present step."""
        entry = _entry(kind, content)

        def update(is_added: bool) -> None:
            self._unsaved = [other for other in self._unsaved if other is not entry]
            self._unsaved += [entry] * is_added
            if kind == "done":
                self.changed.emit(content)

        editor.also(lambda: update(True), lambda: update(False))

    def forget_done(self, view: QgsGeometry) -> int:
        """Forget the done areas whose middles are in view, and return how many those were."""
        self._read()
        entries = (entry for entry in self._saved + self._unsaved if entry["kind"] == "done")
        areas = ((entry, QgsGeometry.fromWkt(entry["wkt"])) for entry in entries)
        gone = [(entry, area) for entry, area in areas if view.contains(area.centroid())]
        for entry, _ in gone:
            (self._saved if entry in self._saved else self._unsaved).remove(entry)
        if gone and (path := record_path(self._layer)).exists():
            draft = path.with_suffix(".partial")
            draft.write_text("\n".join(map(json.dumps, self._saved)), encoding="utf-8")
            os.replace(draft, path)
            self._unwritten = []
        for _, area in gone:
            self.changed.emit(area)
        return len(gone)

    def _by_hand(self) -> list[Message]:
        """Return an entry for each building that the unsaved edits remove or alter, but Learn's."""
        layer, buffer = self._layer, self._layer.editBuffer()
        if buffer is None or layer.fields().lookupField("confidence") < 0:
            return []
        gone = set(buffer.deletedFeatureIds()) - self.learned
        edited = {
            *buffer.changedGeometries(),
            *buffer.changedAttributeValues(),
            *buffer.addedFeatures(),
        }

        def read(source: Any, fids: set[int]) -> list[Any]:
            request = QgsFeatureRequest().setFilterFids(list(fids) * (len(fids) <= _MOST_EDITS))
            return [feature for feature in source.getFeatures(request) if feature.hasGeometry()]

        return [_entry("removed", old.geometry()) for old in read(layer.dataProvider(), gone)] + [
            _entry("moved", feature.geometry().pointOnSurface())
            for feature in read(layer, edited)
            if not is_settled(feature) and fingerprint(feature, layer) not in self.learned
        ]

    def _gather(self) -> None:
        self._saving = self._by_hand()

    def _save(self) -> None:
        self._unwritten += self._unsaved + self._saving
        self._unsaved, self._saving, path = [], [], record_path(self._layer)
        self.learned.clear()
        try:
            if self._unwritten:
                path.parent.mkdir(exist_ok=True)
                with path.open("a", encoding="utf-8") as file:
                    file.writelines("\n" + json.dumps(entry) for entry in self._unwritten)
            self._unwritten = []
        except OSError as error:
            QMessageBox.warning(
                None,
                "bldgx",
                f"The buildings are saved, but the done areas cannot be written to {path}: "
                f"{error.strerror}. The next save tries again.",
            )
        self._read()

    def _read(self) -> None:
        self._saved, path = [], record_path(self._layer)
        for line in path.read_bytes().splitlines() if path.exists() else ():
            # A crash can leave the last line unfinished.
            with suppress(ValueError):
                self._saved.append(json.loads(line))
        self._saved += self._unwritten


def _entry(kind: str, content: Any) -> Message:
    stored = {"id": content} if kind == "retired" else {"wkt": content.asWkt()}
    return {"format": _FORMAT_VERSION, "kind": kind, **stored}
