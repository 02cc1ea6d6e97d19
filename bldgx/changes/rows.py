"""The output's rows: one for each building or linked group."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.changes.alignment import Shift
from bldgx.changes.building_set import CHUNK
from bldgx.changes.fields import CHANGED_STATUSES, FIELDS, WORKING_FIELDS
from bldgx.changes.linking import Groups
from bldgx.changes.sides import Side
from bldgx.changes.verdicts import Verdicts
from bldgx.core.arrays import Array
from bldgx.core.frames import FULL_NAMES
from bldgx.core.tables import FeatureBatch, table_of
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.fingerprints import KEY_FIELD
from bldgx.reading.vectors.polygons import repair


@dataclass(frozen=True)
class ChangeRows:
    """``to_output`` converts shapes from the plane, and ``longest_text`` is the format's limit.

    ``carried`` holds the register's attributes, under the names that they get in the output.
    """

    groups: Groups
    verdicts: Verdicts
    now: Side
    before: Side
    shift: Shift | None
    to_output: Callable[[Array], Array]
    longest_text: float
    carried: pyarrow.Table

    @property
    def schema(self) -> pyarrow.Schema:
        return pyarrow.schema([*FIELDS.items(), *self.carried.schema, *WORKING_FIELDS.items()])

    def batches(self, chosen: Array) -> Iterator[FeatureBatch]:
        """A row has the outline of ``now`` where there is one, else that of ``before``."""
        groups, verdicts, before = self.groups, self.verdicts, self.before
        for start in range(0, len(chosen), CHUNK):
            own = chosen[start : start + CHUNK]
            stands, shapes = verdicts.area_now[own] > 0, np.empty(len(own), object)
            shapes[stands] = groups.now.shapes(self.now.buildings, own[stands])
            shapes[~stands] = groups.before.shapes(before.buildings, own[~stands])
            statuses, details = zip(
                *(verdict.value for verdict in verdicts.verdict[own]), strict=True
            )
            members, table = groups.before.of(own), before.attributes
            largest = [
                rows[before.buildings.area[rows].argmax()] if len(rows) else None
                for rows in members
            ]
            centres = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)
            columns = [
                statuses,
                details,
                *(column[own].round(3) for column in verdicts[1:]),
                _joined(before.ids, members, id_text),
                [None] * len(own),
                *(column.take(pyarrow.array(largest, "int64")) for column in self.carried.columns),
                self._old_outlines(own, np.array(statuses) == "changed"),
                *(self.shift.at(centres).round(3) if self.shift else np.zeros_like(centres)).T,
                _joined(table[KEY_FIELD] if before.state else None, members, "{:016x}".format),
                [before.state if status in CHANGED_STATUSES else None for status in statuses],
            ]
            yield FeatureBatch(self.to_output(shapes), table_of(self.schema, columns))

    def _old_outlines(self, groups: Array, is_changed: Array) -> list[str | None]:
        """Return the aligned outline of ``before`` as WKT, for the rows that have changed."""
        shapes = self.to_output(
            self.groups.before.shapes(self.before.buildings, groups[is_changed])
        )
        digits = 8 if len(shapes) and shapes[0].area < 1e-3 else 2
        texts = np.full(len(groups), None)
        texts[is_changed] = shapely.to_wkt(
            shapely.set_precision(repair(shapes), 10.0**-digits), digits
        )
        return [text if text and len(text) <= self.longest_text else None for text in texts]


def carried_fields(register: pyarrow.Table) -> pyarrow.Table:
    """Return the register's attributes. A name that the changes have gets a word in front."""
    taken = {*FIELDS, *WORKING_FIELDS}
    taken |= {short for short, name in FULL_NAMES.items() if name in taken}
    fields, columns = [], []
    for field, column in zip(register.schema, register.columns, strict=True):
        if field.name not in ("fid", KEY_FIELD):
            name = field.name
            while name.lower() in taken:
                name = f"register_{name}"
            taken.add(name.lower())
            fields.append(field.with_name(name).with_nullable(True))
            columns.append(column)
    return pyarrow.table(columns, schema=pyarrow.schema(fields))


def _joined(
    column: pyarrow.ChunkedArray | None, members: list[Array], as_text: Callable[[Any], str]
) -> list[str | None]:
    """For each group, the distinct values of its members, joined by semicolons."""
    if column is None:
        return [None] * len(members)
    texts = map(as_text, column.take(np.concatenate(members)).to_pylist())
    return [
        ";".join(dict.fromkeys(filter(None, islice(texts, len(rows))))) or None for rows in members
    ]
