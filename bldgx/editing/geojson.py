"""Edits a copy of a GeoJSON file's text, in which every byte that is not edited stays."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import shapely

from bldgx.editing.edit_list import RowEdit
from bldgx.editing.editor import Editor
from bldgx.reading.vectors.geojson import OUR_MEMBER, members_of, open_utf8

_COUNTS = ("numberMatched", "numberReturned", "totalFeatures")


class GeoJsonEditor(Editor):
    def finish(self) -> None:
        spans = self.stored.features.spans
        assert spans is not None
        with open_utf8(self.source) as source, self.path.open("wb") as file:

            def read(start: int, end: int | None = None) -> str:
                """The text has one character for each byte, so that it is copied exactly."""
                source.seek(start)
                return source.read(-1 if end is None else end - start).decode("latin-1")

            head, tail = (read(0, spans[0, 0]), read(spans[-1, 1])) if len(spans) else (read(0), "")
            before, after = self._frame(head, tail)
            # What lies before a feature, such as a comma and a line break, goes with it.
            usual_gap = read(spans[0, 1], spans[1, 0]) if len(spans) > 1 else ",\n"
            file.write(before.encode("latin-1"))
            for place, (row, feature) in enumerate(self._features(lambda row: read(*spans[row]))):
                gap = read(spans[row - 1, 1], spans[row, 0]) if 0 < row < len(spans) else usual_gap
                file.write((gap * bool(place) + feature).encode("latin-1"))
            file.write(after.encode("latin-1"))

    def _features(self, text_of: Callable[[int], str]) -> Iterator[tuple[int, str]]:
        for row, values, edit in self.stored_rows():
            yield row, self._edited(text_of(row), values, edit) if values or edit else text_of(row)
        fields = [
            name for name in self.edits.table.column_names if name != self.stored.features.key
        ]
        blank = json.dumps({"type": "Feature", "properties": dict.fromkeys(fields)})
        for edit, values in self.added_rows():
            feature = blank if edit.parent is None else text_of(edit.parent)
            yield edit.row, self._edited(feature, values, edit)

    def _edited(self, feature: str, values: dict[str, Any], edit: RowEdit | None) -> str:
        members, texts = members_of(feature), {}
        if (key := self.stored.features.key) in values:
            texts["id"] = json.dumps(values.pop(key))
        stored, start, end = members.get("properties", (None, 0, 0))
        if values:
            properties = feature[start:end] if isinstance(stored, dict) else "{}"
            texts["properties"] = _with_members(properties, _dumped(values), stored or {})
        if edit is not None:
            shape = shapely.from_wkb(edit.wkb)
            texts["geometry"] = json.dumps(shape.__geo_interface__)
            if "bbox" in members:
                texts["bbox"] = json.dumps(shape.bounds)
        if texts.keys() == {"properties"} and end:
            return feature[:start] + texts["properties"] + feature[end:]
        return _with_members(feature, texts, members)

    def _frame(self, head: str, tail: str) -> tuple[str, str]:
        """Return the text before and after the features, with the collection's own members true."""
        text = head + tail
        first, last = text.index("{"), text.rindex("}") + 1
        members = members_of(text[first:last])
        stored = {name: span.value for name, span in members.items()}
        values: dict[str, Any] = {}
        if entries := self.edits.metadata(self.made):
            values[OUR_MEMBER] = {**stored.get(OUR_MEMBER, {}), **entries}
        if shortfall := len(self.stored) - len(self.rows):
            values |= {n: stored[n] - shortfall for n in _COUNTS if isinstance(stored.get(n), int)}
        if self.made and isinstance(stored.get("bbox"), list):
            values["bbox"] = self.grown_box(stored["bbox"])
        body = _with_members(text[first:last], _dumped(values), stored)
        # The features go where they were, or else just within their empty list.
        within = len(head) - first - members["features"].start if tail else 1
        place = members_of(body)["features"].start + within
        return text[:first] + body[:place], body[place:] + text[last:]


def _dumped(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: json.dumps(value) for name, value in values.items()}


def _with_members(text: str, texts: Mapping[str, str], present: Mapping[str, Any]) -> str:
    """Return an object's text with these members replaced, or added at its end."""
    texts = dict(texts)
    if texts.keys() & present.keys() or not all(map(str.isascii, texts)):
        for name, (_, start, end) in sorted(members_of(text).items(), key=lambda m: -m[1].start):
            # A name that is not escaped has been read byte by byte.
            if name not in texts:
                name = name.encode("latin-1", "ignore").decode(errors="ignore")
            if name in texts:
                text = text[:start] + texts.pop(name) + text[end:]
    body = text[:-1].rstrip()
    more = "".join(f", {json.dumps(name)}: {value}" for name, value in texts.items())
    return body + (more[2:] if body == "{" else more) + text[len(body) :]
