"""The `changes` layer: a row for each building or linked group."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.changes.fields import CHANGED_STATUSES, FIELDS, WORKING_FIELDS
from bldgx.changes.linking import Groups, link
from bldgx.changes.parts import changed_parts
from bldgx.changes.sides import Side
from bldgx.changes.verdicts import Verdict, Verdicts, verdicts_of
from bldgx.changes.zones import Zones
from bldgx.core.arrays import Array
from bldgx.core.buildings import STATUSES
from bldgx.core.frames import FULL_NAMES
from bldgx.core.tables import FeatureBatch, table_of
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.fingerprints import KEY_FIELD
from bldgx.reading.vectors.polygons import repair
from bldgx.scoring.alignment import Shift
from bldgx.scoring.plane import CHUNK, Plane


@dataclass(frozen=True)
class Changes:
    """Both sides, linked and judged. ``before`` is aligned, and the ``chosen`` groups get a row."""

    now: Side
    before: Side
    shift: Shift | None
    plane: Plane
    groups: Groups
    verdicts: Verdicts
    chosen: Array
    zones: Zones | None = None

    @classmethod
    def between(
        cls, now: Side, before: Side, shift: Shift | None, plane: Plane, min_area: float
    ) -> "Changes":
        before = before.moved(shift) if shift else before
        groups = link(now.buildings, before.buildings)
        verdicts = verdicts_of(groups, now, before)
        chosen = np.flatnonzero(np.maximum(verdicts.area_now, verdicts.area_before) >= min_area)
        return cls(now, before, shift, plane, groups, verdicts, chosen)

    def counts(self) -> dict[str, int]:
        counts = Counter(verdict.value[0] for verdict in self.verdicts.verdict[self.chosen])
        return {status: counts[status] for status in STATUSES}

    def new_buildings(self, crs: str) -> Array:
        """Return those that are wholly in view, moved to fit ``before`` as it is stored."""
        added = self.chosen[self.verdicts.verdict[self.chosen] == Verdict.NEW]
        shapes = self.groups.now.shapes(self.now.buildings, added)
        return self.plane.from_metres(self.shift.undo(shapes) if self.shift else shapes, crs)

    def only_flagged(self) -> "Changes":
        statuses = [verdict.value[0] for verdict in self.verdicts.verdict[self.chosen]]
        return replace(self, chosen=self.chosen[np.isin(statuses, CHANGED_STATUSES)])

    def carried(self) -> tuple[pyarrow.Table, pyarrow.Table]:
        """Return the register's attributes and the zones', under names that are not taken."""
        register = carried_fields(self.before.attributes, ())
        zones = self.zones.attributes if self.zones else pyarrow.table({})
        return register, carried_fields(zones, register.column_names)

    def batches(
        self, carried: pyarrow.Table, zoned: pyarrow.Table, crs: str | None, longest_text: float
    ) -> Iterator[FeatureBatch]:
        """A row has the outline of ``now`` where there is one, else that of ``before``.

        ``carried`` holds the register's attributes and ``zoned`` the zones'. ``longest_text`` is
        the format's limit.
        """
        chosen, schema = self.chosen, schema_with(carried, zoned)
        groups, verdicts, before = self.groups, self.verdicts, self.before
        for start in range(0, len(chosen), CHUNK):
            chunk = chosen[start : start + CHUNK]
            stands, shapes = verdicts.area_now[chunk] > 0, np.empty(len(chunk), object)
            shapes[stands] = groups.now.shapes(self.now.buildings, chunk[stands])
            shapes[~stands] = groups.before.shapes(before.buildings, chunk[~stands])
            statuses, details = zip(
                *(verdict.value for verdict in verdicts.verdict[chunk]), strict=True
            )
            members, table = groups.before.of(chunk), before.attributes
            largest = [
                rows[before.buildings.area[rows].argmax()] if len(rows) else None
                for rows in members
            ]
            centres = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)
            added, removed = self._parts(chunk, shapes)
            is_known = np.array(statuses) != "unseen"
            in_zones = self._zones_of(
                np.where(shapely.area(added) >= shapely.area(removed), added, removed), shapes
            )
            columns = [
                statuses,
                details,
                *(column[chunk].round(3) for column in verdicts[1:]),
                *(
                    pyarrow.array(shapely.area(part).round(1), mask=~is_known)
                    for part in (added, removed)
                ),
                _joined(before.ids, members, id_text),
                [None] * len(chunk),
                *(column.take(pyarrow.array(largest, "int64")) for column in carried.columns),
                *(column.take(in_zones) for column in zoned.columns),
                self._old_outlines(chunk, np.array(statuses) == "changed", crs, longest_text),
                *(self.shift.at(centres).round(3) if self.shift else np.zeros_like(centres)).T,
                _joined(table[KEY_FIELD] if before.state else None, members, "{:016x}".format),
                [before.state if status in CHANGED_STATUSES else None for status in statuses],
            ]
            yield FeatureBatch(self.plane.from_metres(shapes, crs), table_of(schema, columns))

    def _parts(self, groups: Array, shapes: Array) -> Array:
        """Return the ground that each row would add to the register, and that it would remove."""
        parts = np.full((2, len(groups)), shapely.Polygon())
        for row, verdict in enumerate(self.verdicts.verdict[groups]):
            status, detail = verdict.value
            if status == "changed":
                old = self.groups.before.shapes(self.before.buildings, groups[[row]])[0]
                parts[:, row] = changed_parts(shapes[row], old, detail)
            elif status in ("new", "gone"):
                parts[int(status == "gone"), row] = shapes[row]
        return parts

    def _zones_of(self, parts: Array, shapes: Array) -> pyarrow.Array | None:
        """Zones lie as the register does. A row without a changed part goes by its outline."""
        if self.zones is None:
            return None
        ground = np.where(shapely.is_empty(parts), shapes, parts)
        return self.zones.rows_of(self.shift.undo(ground) if self.shift else ground)

    def _old_outlines(
        self, groups: Array, is_changed: Array, crs: str | None, longest_text: float
    ) -> list[str | None]:
        """Return the aligned outline of ``before`` as WKT, for the rows that have changed."""
        shapes = self.groups.before.shapes(self.before.buildings, groups[is_changed])
        shapes = self.plane.from_metres(shapes, crs)
        digits = 8 if len(shapes) and shapes[0].area < 1e-3 else 2
        texts = np.full(len(groups), None)
        texts[is_changed] = shapely.to_wkt(
            shapely.set_precision(repair(shapes), 10.0**-digits), digits
        )
        return [text if text and len(text) <= longest_text else None for text in texts]


def schema_with(carried: pyarrow.Table, zoned: pyarrow.Table) -> pyarrow.Schema:
    return pyarrow.schema(
        [*FIELDS.items(), *carried.schema, *zoned.schema, *WORKING_FIELDS.items()]
    )


def carried_fields(register: pyarrow.Table, others: Iterable[str]) -> pyarrow.Table:
    """Return a layer's attributes. A name that the changes or ``others`` have gets a prefix."""
    taken = {*FIELDS, *WORKING_FIELDS, *map(str.lower, others)}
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
