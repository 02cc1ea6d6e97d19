"""What the editors of all formats share."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.reading.vectors.columns import as_column, stacked


class Refused(Exception):
    """The file cannot take an edit. The message says why, as a part of a sentence."""


class Editor:
    """Makes the file at ``path``. ``made`` holds the last edit of each row that it has taken."""

    def __init__(self, edits: EditList, path: Path) -> None:
        self.edits, self.stored, self.path = edits, edits.stored, path
        self.made: dict[int, RowEdit] = {}

    @property
    def source(self) -> Path:
        assert self.stored.features.origin is not None
        return self.stored.features.origin.path

    def number_of(self, row: int) -> int:
        """Return the number by which the file knows a stored row."""
        assert self.stored.features.numbers is not None
        return int(self.stored.features.numbers[row])

    def apply(self, step: Sequence[RowEdit]) -> None:
        """Take all of a step's edits, or raise ``Refused`` and take none."""
        for edit in step:
            if edit.wkb is not None:
                self.check(edit)
        self.made |= {edit.row: edit for edit in step}

    def check(self, edit: RowEdit) -> None:
        """Raise ``Refused`` if a changed or added row breaks a rule of the file."""

    def finish(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the file, whether it is finished or not."""

    @property
    def added(self) -> list[RowEdit]:
        return [edit for row, edit in self.made.items() if row >= len(self.stored) and edit.wkb]

    @property
    def rows(self) -> Array:
        """The rows of the output, in their order."""
        is_kept = np.ones(len(self.stored), bool)
        is_kept[[r for r, edit in self.made.items() if not edit.wkb and r < len(is_kept)]] = False
        return np.append(np.flatnonzero(is_kept), [edit.row for edit in self.added]).astype(int)

    def stored_rows(self) -> Iterator[tuple[int, dict[str, Any], RowEdit | None]]:
        """Yield each stored row that stays, the values to set in it, and its edit, if any."""
        filled = self.edits.table.select(self.edits.filled)
        for chunk in self.stored.chunks():
            values = filled[chunk].to_pylist() if filled.num_columns else None
            for place, row in enumerate(range(chunk.start, chunk.stop)):
                edit, ours = self.made.get(row), values[place] if values else {}
                if edit is None or edit.wkb is not None:
                    yield row, {**ours, **edit.values} if edit else ours, edit

    def added_rows(self) -> Iterator[tuple[RowEdit, dict[str, Any]]]:
        """Yield each added row, and the values in which it differs from its stored parent."""
        for edit in self.added:
            names = () if edit.parent is None else self.edits.filled
            inherited = {name: self.edits.table[name][edit.parent].as_py() for name in names}
            yield edit, {**inherited, **edit.values}

    def grown_box(self, box: Sequence[float]) -> list[float]:
        """Return a bounding box, with or without heights, that also holds the new outlines."""
        low, high = np.array(box, float).reshape(2, -1)
        if shapes := [edit.shape for edit in self.made.values() if edit.shape]:
            edges = shapely.total_bounds(shapes)
            low[:2], high[:2] = np.minimum(low[:2], edges[:2]), np.maximum(high[:2], edges[2:])
        return [*low.tolist(), *high.tolist()]


def edited_table(table: pyarrow.Table, rows: Array, made: Mapping[int, RowEdit]) -> pyarrow.Table:
    """Return the attributes of the output's rows, given those of the stored ones."""
    edits = [edit for edit in made.values() if edit.wkb]
    places, parents = np.searchsorted(rows, [edit.row for edit in edits]).tolist(), rows.copy()
    parents[places] = [-1 if edit.parent is None else edit.parent for edit in edits]
    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        values = {
            place: edit.values[field.name]
            for place, edit in zip(places, edits, strict=True)
            if field.name in edit.values
        }
        order = parents.copy()
        order[list(values)] = len(table) + np.arange(len(values))
        whole = _extended(column, list(values.values())) if values else column
        columns.append(whole.take(pyarrow.array(order, mask=order < 0)) if made else whole)
    fields = [
        field.with_type(column.type) for field, column in zip(table.schema, columns, strict=True)
    ]
    return pyarrow.table(columns, schema=pyarrow.schema(fields, table.schema.metadata))


def as_type(values: list[object], kind: pyarrow.DataType) -> pyarrow.Array | None:
    """Return values in a column's type, or None if they do not fit that."""
    try:
        if pyarrow.types.is_nested(kind):
            return pyarrow.array(values, kind)
        is_rounded = pyarrow.types.is_integer(kind) and float in map(type, values)
        return pyarrow.array(values).cast(kind, safe=not is_rounded)
    except (pyarrow.ArrowException, OverflowError):
        return None


def _extended(column: pyarrow.ChunkedArray, values: list[object]) -> pyarrow.ChunkedArray:
    if (typed := as_type(values, column.type)) is not None:
        return pyarrow.chunked_array([*column.chunks, typed], column.type)
    parts = [pyarrow.table({"values": part}) for part in (column, as_column(values))]
    return stacked(parts, [len(column), len(values)])[0]
