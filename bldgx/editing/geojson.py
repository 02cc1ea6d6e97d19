"""Edits a copy of a GeoJSON file's text, in which every byte that is not edited stays."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import shapely

from bldgx.editing.edit_list import RowEdit
from bldgx.editing.editor import Editor
from bldgx.reading.vectors.geojson import OUR_MEMBER, Collection, members_of

_COUNTS = ("numberMatched", "numberReturned", "totalFeatures")


class GeoJsonEditor(Editor):
    def finish(self) -> None:
        collection = Collection(self.source)
        text = collection.text
        spans = np.fromiter((span[1:] for span in collection.features()), np.dtype((int, 2)))
        _, start, end = collection.members["features"]
        # What lies between the first two features, such as a comma and a line break, is the style.
        gap = text[spans[0, 1] : spans[1, 0]] if len(spans) > 1 else ",\n"
        start, end = (spans[0, 0], spans[-1, 1]) if len(spans) else (start + 1, end - 1)
        before, after = self._frame(collection, start, end)
        with self.path.open("w", encoding="latin-1", newline="") as file:
            file.write(before)
            for number, (row, feature) in enumerate(self._features(text, spans)):
                if number:
                    file.write(
                        text[spans[row - 1, 1] : spans[row, 0]] if 0 < row < len(spans) else gap
                    )
                file.write(feature)
            file.write(after)

    def _features(self, text: str, spans: Any) -> Iterator[tuple[int, str]]:
        table, names = self.edits.table, self.edits.filled
        for chunk in self.stored.chunks():
            filled = table.select(names)[chunk].to_pylist() if names else None
            for row in range(chunk.start, chunk.stop):
                feature, edit = text[slice(*spans[row])], self.made.get(row)
                values = filled[row - chunk.start] if filled else {}
                if edit is None:
                    yield row, self._edited(feature, values, None) if values else feature
                elif edit.wkb is not None:
                    yield row, self._edited(feature, {**values, **edit.values}, edit)
        fields = [name for name in table.column_names if name != self.stored.features.key]
        blank = json.dumps({"type": "Feature", "properties": dict.fromkeys(fields)})
        for edit in self.added:
            feature, values = blank, {}
            if edit.parent is not None:
                feature = text[slice(*spans[edit.parent])]
                values = {name: table[name][edit.parent].as_py() for name in names}
            yield edit.row, self._edited(feature, {**values, **edit.values}, edit)

    def _edited(self, feature: str, values: dict[str, Any], edit: RowEdit | None) -> str:
        members, texts = members_of(feature), {}
        if (key := self.stored.features.key) in values:
            texts["id"] = json.dumps(values.pop(key))
        if values:
            stored, start, end = members.get("properties", (None, 0, 0))
            properties = feature[start:end] if isinstance(stored, dict) else "{}"
            texts["properties"] = _with_members(properties, _dumped(values), stored or {})
        if edit is not None:
            shape = shapely.from_wkb(edit.wkb)
            texts["geometry"] = json.dumps(shape.__geo_interface__)
            if "bbox" in members:
                texts["bbox"] = json.dumps(shape.bounds)
        return _with_members(feature, texts, members)

    def _frame(self, collection: Collection, start: int, end: int) -> tuple[str, str]:
        """Return the text before and after the features, with the collection's own members true."""
        stored = {name: span.value for name, span in collection.members.items()}
        values: dict[str, Any] = {}
        if entries := self.edits.metadata(self.made):
            values[OUR_MEMBER] = {**stored.get(OUR_MEMBER, {}), **entries}
        if shortfall := len(self.stored) - len(self.rows):
            values |= {n: stored[n] - shortfall for n in _COUNTS if isinstance(stored.get(n), int)}
        if self.made and isinstance(stored.get("bbox"), list):
            values["bbox"] = self.grown_box(stored["bbox"])
        text = collection.text[:start] + collection.text[end:]
        first, last = text.index("{"), text.rindex("}") + 1
        frame = (
            text[:first] + _with_members(text[first:last], _dumped(values), stored) + text[last:]
        )
        opening = collection.members["features"].start
        place = first + members_of(frame[first:])["features"].start + start - opening
        return frame[:place], frame[place:]


def _dumped(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: json.dumps(value) for name, value in values.items()}


def _with_members(text: str, texts: Mapping[str, str], present: Mapping[str, Any]) -> str:
    """Return an object's text with these members replaced, or added at its end."""
    texts = dict(texts)
    if texts.keys() & present.keys() or not all(map(str.isascii, texts)):
        members = members_of(text)
        for name in sorted(members, key=lambda name: -members[name].start):
            # The text has one character for each byte of the file.
            plain = (
                name.encode("latin-1", "ignore").decode(errors="ignore")
                if name not in texts
                else name
            )
            if plain in texts:
                _, start, end = members[name]
                text = text[:start] + texts.pop(plain) + text[end:]
    body = text[:-1].rstrip()
    more = "".join(f", {json.dumps(name)}: {value}" for name, value in texts.items())
    return body + (more[2:] if body == "{" else more) + text[len(body) :]
