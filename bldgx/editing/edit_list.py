"""The edits that ``update``, ``correct`` and ``measure`` want made in a layer."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import HEIGHT_FIELDS, SHAPE_FIELDS, Drawn
from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.editing.ids import Ids, identifying_fields
from bldgx.editing.our_fields import carried_heights, measured_shapes, verified_fields
from bldgx.editing.vertices import as_stored
from bldgx.footprints.metadata import describe_layer
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import unused_name, with_column
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.fields import (
    OUR_FIELDS,
    PREFIX,
    SHORT_PREFIX,
    choose_id_field,
    id_text,
    is_building_id,
    is_our_id,
)
from bldgx.reading.vectors.shapefile import SHAPEFILE
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.fitting import SHAPEFILE_NAME

_RETIRED_IDS = "bldgx_retired_ids"
# A database gives these out by itself.
_COUNTERS = ("objectid", "gid", "globalid")
_NO_VALUES: Mapping[str, Any] = {}


class RowEdit(NamedTuple):
    """A row as it is after an edit. It has no ``shape`` and no ``wkb`` if it is removed.

    Its attributes are ``values``, and otherwise those of the stored row ``parent``, if it has one.
    """

    row: int
    shape: shapely.Geometry | None
    wkb: bytes | None
    parent: int | None
    values: Mapping[str, Any]


class EditList:
    """Rows below ``len(stored)`` are the stored features, and added ones are numbered on.

    Attributes:
        steps: The edits, in groups that are made whole or not at all.
        table: The stored rows' attributes, with the fields that ``filled`` names set anew.
        ours: The stored name of each field that bldgx wrote, and so may change.
        id_field: The field that identifies a building in messages and logs.
        renewed: The fields in which an added row gets a new value.
        notes: Entries for the layer's metadata.
    """

    def __init__(self, stored: StoredLayer, id_field: str | None = None) -> None:
        self.stored, self.table, self.ours = stored, stored.attributes, verified_fields(stored)
        self.steps: list[list[RowEdit]] = []
        self.filled: list[str] = []
        self.notes: dict[str, str] = {}
        self.id_field = choose_id_field(self.table, stored.name, id_field)
        is_ours_to_give = id_field or is_building_id(self.id_field or "")
        renewed = [stored.features.key, self.id_field if is_ours_to_give else None]
        if not id_field and (self.id_field or "").lower() in (
            *_COUNTERS,
            str(stored.features.key).lower(),
        ):
            # That only numbers the rows, and the register may have an id of its own beside it.
            others = [
                n for n in self.table.column_names if is_building_id(n) and n != self.id_field
            ]
            others = [name for name in others if name.lower() not in _COUNTERS]
            renewed.append(choose_id_field(self.table.select(others), stored.name, None))
        renewed += ["id"] * is_our_id(self.table, "id")
        self.renewed = list(dict.fromkeys(filter(None, renewed)))
        self._latest: dict[int, RowEdit] = {}
        self._next_row = len(stored)
        self._ids: dict[str, Ids] = {}
        self._copies: dict[int, list[int]] = {}
        for row, original in stored.originals.items():
            if stored.hashes[row] == stored.hashes[original]:
                self._copies.setdefault(original, []).append(row)

    def fill(self, name: str, values: pyarrow.Array) -> None:
        """Set one of our fields in every stored row. It is added if the layer lacks it."""
        field = self.ours.get(name) or self._free_name(name)
        if name != "id":
            self.ours[name] = field
        self.table = with_column(self.table, field, values)
        self.filled.append(field)

    def edit(
        self,
        removed: Iterable[int] = (),
        changed: Mapping[int, Drawn] = {},
        added: Sequence[tuple[Drawn, int | None]] = (),
    ) -> list[RowEdit]:
        """Note one step. An added building has the attributes of the row that it was a part of.

        Our fields follow each new outline, unless its own values say otherwise.
        """
        # A record that repeats a building exactly follows it.
        removed = [copy for row in removed for copy in (row, *self._copies.get(row, ()))]
        changed = {
            c: drawn for row, drawn in changed.items() for c in (row, *self._copies.get(row, ()))
        }
        sources = [*changed, *removed, *(row for _, row in added if row is not None)]
        sources = list(dict.fromkeys(sources))
        step = [RowEdit(row, None, None, None, _NO_VALUES) for row in dict.fromkeys(removed)]
        for row, drawn in changed.items():
            step.append(self._redrawn(row, drawn, row, sources))
        for drawn, like in added:
            edit = self._redrawn(self._next_row, drawn, like, sources)
            step.append(edit._replace(values={**edit.values, **self._new_ids(drawn.shape, like)}))
            self._next_row += 1
        self.steps.append(step)
        self._latest |= {edit.row: edit for edit in step}
        return step

    def near(self, bounds: Bounds) -> tuple[Array, Array]:
        """Return the rows and the present shapes of the buildings whose bounds meet these."""
        rows = [row for row in self.stored.meeting(bounds).tolist() if row not in self._latest]
        rows += [row for row, edit in self._latest.items() if edit.shape is not None]
        shapes = np.array(list(map(self._shape, rows)), object)
        meets = shapely.intersects(shapely.box(*bounds), shapely.envelope(shapes))
        return np.array(rows, int)[meets], shapes[meets]

    def value(self, row: int, field: str) -> Any:
        """Return a row's present value. A removed row still has the one that was stored."""
        edit = self._latest.get(row)
        if edit is not None and field in edit.values:
            return edit.values[field]
        parent = row if row < len(self.stored) or edit is None else edit.parent
        return None if parent is None else self.table[field][parent].as_py()

    def id_of(self, row: int) -> str:
        """Return a building's id, and those of the records that repeat it, joined by semicolons."""
        field, rows = self.id_field or self.stored.features.key, (row, *self._copies.get(row, ()))
        ids = (id_text(self.value(each, field)) for each in rows) if field else ()
        return ";".join(dict.fromkeys(filter(None, ids)))

    def remarks(self, *, has_added: bool) -> list[str]:
        """Return what the user should know of the fields that the edits fill, or leave empty."""
        remarks = [
            f"{self.stored.name} has a field {name} of its own, which stays as it is; bldgx writes "
            f"to {field}."
            for name, field in self.ours.items()
            if field in self.filled and field.startswith((PREFIX, SHORT_PREFIX))
        ]
        if has_added and self.id_field not in (None, *self.renewed):
            remarks.append(
                f"New buildings get no id in {self.id_field}, which may be the key of another "
                "table; if it holds the ids of the buildings, name it with --id-field."
            )
        return remarks

    def metadata(self, made: Mapping[int, RowEdit]) -> dict[str, str]:
        """Return what a later run must know of the layer once these edits are made, if anything."""
        entries = self.notes | ({OUR_FIELDS: json.dumps(self.ours)} if self.filled else {})
        removed = [
            row for row, edit in made.items() if edit.shape is None and row < len(self.stored)
        ]
        added = [edit for row, edit in made.items() if edit.shape and row >= len(self.stored)]
        retired, features = dict(self._retired), self.stored.features
        for field in filter(None, {*self.renewed, self.id_field} if removed else ()):
            # The file's own counter never goes back.
            if not (field == features.key and features.spent_keys):
                gone = self.table[field].take(removed).to_pylist()
                given = [edit.values.get(field) for edit in added]
                retired[field] = self._ids_of(field).retired(gone, given)
        if (retired := {field: ids for field, ids in retired.items() if ids}) != self._retired:
            entries[_RETIRED_IDS] = json.dumps(retired, default=int, sort_keys=True)
        return entries and describe_layer() | entries

    def _free_name(self, name: str) -> str:
        origin, names = self.stored.features.origin, self.table.column_names
        is_short = origin is not None and origin.driver == SHAPEFILE
        name = SHAPEFILE_NAMES.get(name, name) if is_short else name
        if name in map(str.lower, names):
            name = (SHORT_PREFIX if is_short else PREFIX) + name
        return unused_name(name, names, SHAPEFILE_NAME if is_short else 1000)

    def _shape(self, row: int) -> shapely.Geometry | None:
        edit = self._latest.get(row)
        return edit.shape if edit else shapely.from_wkb(self.stored.outlines[row])

    def _redrawn(self, row: int, drawn: Drawn, like: int | None, sources: list[int]) -> RowEdit:
        old = self._latest.get(-1 if like is None else like) or RowEdit(row, None, None, like, {})
        sources = [] if like is None else sources
        values = dict(drawn.values)
        if self.ours.keys() & SHAPE_FIELDS and not values.keys() >= set(SHAPE_FIELDS):
            measured = measured_shapes(np.array([drawn.shape]), self.stored.crs)
            values |= {name: column[0] for name, column in measured.items()}
        if fields := {name: self.ours[name] for name in HEIGHT_FIELDS if name in self.ours}:
            before = [
                (self._shape(source), {name: self.value(source, f) for name, f in fields.items()})
                for source in sources
            ]
            values = carried_heights(drawn.shape, before) | values
        values = {self.ours[name]: value for name, value in values.items() if name in self.ours}
        kinds, stored = self._kinds, self.stored.features.wkb
        if any(kind.has_z or kind.has_m for kind in kinds):
            sources = sources or self._nearest(drawn.shape)
        wkb = as_stored(
            drawn.shape,
            np.array(
                [self._latest[s].wkb if s in self._latest else stored[s] for s in sources], object
            ),
            is_multi=bool(kinds) and all(kind.number == wkb_tools.MULTIPOLYGON for kind in kinds),
            is_new=like is None,
        )
        return RowEdit(row, drawn.shape, wkb, old.parent, {**old.values, **values})

    def _new_ids(self, shape: shapely.Geometry, like: int | None) -> dict[str, Any]:
        """A part of a building gets none of the values that identified the whole."""
        ids: dict[str, Any] = dict.fromkeys(self._identifying if like is not None else ())
        for field in self.renewed:
            is_numbered = pyarrow.types.is_integer(self.table[field].type)
            neighbours = [like] if like is not None else [] if is_numbered else self._nearest(shape)
            model = self.value(neighbours[0], field) if neighbours else None
            ids[field] = self._ids_of(field).new(model)
        return ids

    def _ids_of(self, field: str) -> Ids:
        if field not in self._ids:
            features = self.stored.features
            spent = features.spent_keys if field == features.key else ()
            retired = [*self._retired.get(field, ()), *spent]
            self._ids[field] = Ids(self.table.field(field), self.table[field], retired)
        return self._ids[field]

    def _nearest(self, shape: shapely.Geometry) -> list[int]:
        """Return the stored row of a building nearby, if the layer has any."""
        tree, rows = self._corners
        return [int(rows[tree.query(shape.bounds[:2])[1]])] if len(rows) else []

    @cached_property
    def _corners(self) -> tuple[Any, Array]:
        from scipy.spatial import KDTree

        rows = np.flatnonzero(self.stored.areas > 0)
        return KDTree(self.stored.bounds[rows, :2], balanced_tree=False), rows

    @cached_property
    def _kinds(self) -> set[wkb_tools.Kind]:
        return wkb_tools.kinds(self.stored.features.wkb)

    @cached_property
    def _identifying(self) -> list[str]:
        return [*self.stored.features.unique, *identifying_fields(self.table)]

    @cached_property
    def _retired(self) -> dict[str, list[Any]]:
        with suppress(KeyError, ValueError, TypeError):
            return dict(json.loads(self.stored.metadata[_RETIRED_IDS]))
        return {}
