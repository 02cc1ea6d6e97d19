"""The output's rows: one for each building or linked group."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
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
from bldgx.core.tables import FeatureBatch, table_of
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.fingerprints import KEY_FIELD
from bldgx.reading.vectors.polygons import repair


@dataclass(frozen=True)
class ChangeRows:
    """``to_output`` converts shapes from the plane, and ``longest_text`` is the format's limit."""

    groups: Groups
    verdicts: Verdicts
    now: Side
    before: Side
    shift: Shift | None
    to_output: Callable[[Array], Array]
    longest_text: float

    @cached_property
    def _carried(self) -> dict[str, str]:
        """The output's name for each of the register's attributes."""
        taken, names = {*FIELDS, *WORKING_FIELDS}, {}
        for name in self.before.attributes.column_names:
            if name not in ("fid", KEY_FIELD):
                own = name
                while own.lower() in taken:
                    own = f"register_{own}"
                taken.add(own.lower())
                names[name] = own
        return names

    @property
    def schema(self) -> pyarrow.Schema:
        carried = {own: self.before.attributes[name].type for name, own in self._carried.items()}
        return pyarrow.schema({**FIELDS, **carried, **WORKING_FIELDS})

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
                *(
                    table[name].take(pyarrow.array(largest, "int64")).combine_chunks()
                    for name in self._carried
                ),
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
