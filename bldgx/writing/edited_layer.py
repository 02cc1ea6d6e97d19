"""A stored layer with some features changed, removed or added, and all others written as read."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely
from pyarrow import compute, types

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.stored import CHUNK, StoredLayer
from bldgx.writing.tables import shapefile_losses, unused_name, write_layer


class _Feature(NamedTuple):
    """``parent`` is the stored row whose attributes it has, except for ``values``."""

    shape: shapely.Geometry
    parent: int | None
    values: dict[str, Any]


class EditedLayer:
    """Rows below ``len(stored)`` are the stored features, and added ones are numbered on.

    An added feature gets a new value in the primary key and in ``id_field``.
    """

    def __init__(self, stored: StoredLayer, id_field: str | None) -> None:
        self.stored, self.id_field = stored, id_field
        self.schema = stored.attributes.schema
        self._edits: dict[int, _Feature | None] = {}
        self._defaults: dict[str, Any] = {}
        self._next_row = len(stored)
        self._last_ids: dict[str, int] = {}
        self._kinds = wkb_tools.kinds(stored.wkb)

    def __len__(self) -> int:
        """Return the number of buildings."""
        added = self._next_row - len(self.stored)
        return int(self.stored.is_building.sum()) + added - list(self._edits.values()).count(None)

    def add_field(self, name: str, kind: pyarrow.DataType, default: Any) -> str:
        """Add a field, and return its name, which is lengthened if the layer has such a one."""
        name = unused_name(name, self.schema)
        self.schema = self.schema.append(pyarrow.field(name, kind))
        self._defaults[name] = default
        return name

    def near(self, bounds: Bounds) -> tuple[Array, Array]:
        """Return the rows and the shapes of the buildings whose bounds meet these."""
        rows = np.array(
            [r for r in self.stored.meeting(bounds).tolist() if r not in self._edits], int
        )
        edited = {row: edit.shape for row, edit in self._edits.items() if edit is not None}
        rows, shapes = (
            np.concatenate([rows, np.fromiter(edited, int)]),
            np.concatenate([self.stored.shapes(rows), np.fromiter(edited.values(), object)]),
        )
        meets = shapely.intersects(shapely.box(*bounds), shapely.envelope(shapes))
        return rows[meets], shapes[meets]

    def flags(self, rows: Array, field: str) -> Array:
        """Return whether each row was edited, or has a true value in a stored field."""
        flags = np.array([row in self._edits for row in rows.tolist()], bool)
        if field not in self._defaults:
            stored = self.stored.attributes[field].take(rows[~flags])
            flags[~flags] = stored.cast("bool").fill_null(False).to_numpy()
        return flags

    def id_of(self, row: int) -> Any:
        """Return a row's id, or None if the layer has no field for that."""
        if (field := self.id_field or self.stored.key) is None:
            return None
        edit = self._edits.get(row)
        is_new = edit is not None and field in edit.values
        return edit.values[field] if edit and is_new else self.stored.attributes[field][row].as_py()

    def with_shapes(self, shapes: Mapping[int, shapely.Geometry]) -> StoredLayer:
        """Return the stored layer with other shapes in some of its rows."""
        if not shapes:
            return self.stored
        wkb, straight = self.stored.wkb.copy(), self.stored.straight.copy()
        for row, shape in shapes.items():
            wkb[row] = straight[row] = self._as_stored(_Feature(shape, row, {}))
        return replace(self.stored, wkb=wkb, straight=straight)

    def remove(self, row: int) -> None:
        self._edits[row] = None

    def change(self, row: int, shape: shapely.Geometry, values: Mapping[str, Any]) -> None:
        """Give a feature a new shape. It keeps its id, and the attributes not in ``values``."""
        old = self._edits.get(row) or _Feature(shape, row, {})
        self._edits[row] = _Feature(shape, old.parent, {**old.values, **values})

    def add(
        self, shape: shapely.Geometry, values: Mapping[str, Any], like: int | None = None
    ) -> int:
        """Add a feature with the other attributes of the row ``like``, and return its row."""
        old = (
            _Feature(shape, like, {})
            if like is None
            else self._edits.get(like) or _Feature(shape, like, {})
        )
        ids = {name: self._new_id(name, shape) for name in {self.id_field, self.stored.key} if name}
        self._edits[row := self._next_row] = _Feature(
            shape, old.parent, {**old.values, **values, **ids}
        )
        self._next_row += 1
        return row

    def layer(self, name: str, metadata: Mapping[str, str]) -> Layer:
        # A new feature has no value for a field that the stored layer declares as required.
        schema = pyarrow.schema(
            [field.with_nullable(True) for field in self.schema], self.schema.metadata
        )
        kinds = set(self._kinds)
        if any(edit and edit.shape.geom_type != "Polygon" for edit in self._edits.values()):
            kinds.add("MultiPolygon" + " Z" * self._has_z)
        kind = "Unknown" if len(kinds) > 1 else next(iter(kinds), "Polygon")
        is_plain = kind.startswith(("Polygon", "MultiPolygon"))
        return Layer(
            name, self.stored.crs, schema, metadata,
            stored_type=kind if is_plain else "Unknown", key=self.stored.key,
        )  # fmt: skip

    def write(self, path: Path, layer: Layer, feedback: Feedback) -> None:
        """Write every feature in the stored order. Only a GeoPackage keeps arcs as they are."""
        feedback.warn(*shapefile_losses(path, self.stored.attributes))
        source = self.stored.wkb if suffix(path) == ".gpkg" else self.stored.straight
        write_layer(path, layer, self._batches(source))

    def _batches(self, source: Array) -> Iterator[FeatureBatch]:
        edited = np.array(sorted(self._edits), int)
        for start in range(0, self._next_row, CHUNK):
            rows = np.arange(start, min(start + CHUNK, self._next_row))
            own = edited[np.searchsorted(edited, start) : np.searchsorted(edited, start + CHUNK)]
            edits = {row - start: self._edits[row] for row in own.tolist()}
            parents, wkb = rows.copy(), np.full(len(rows), None)
            wkb[: max(len(source) - start, 0)] = source[start : start + CHUNK]
            kept = np.ones(len(rows), bool)
            for place, edit in edits.items():
                kept[place] = edit is not None
                parents[place] = -1 if edit is None or edit.parent is None else edit.parent
                wkb[place] = edit and self._as_stored(edit)
            columns = [self._column(field, parents, edits).filter(kept) for field in self.schema]
            yield FeatureBatch(wkb[kept], pyarrow.table(columns, names=self.schema.names))

    def _column(
        self, field: pyarrow.Field, parents: Array, edits: dict[int, _Feature | None]
    ) -> pyarrow.ChunkedArray:
        if field.name in self._defaults:
            column = pyarrow.chunked_array(
                [[self._defaults[field.name]] * len(parents)], field.type
            )
        else:
            column = self.stored.attributes[field.name].take(
                pyarrow.array(parents, mask=parents < 0)
            )
        values = {p: e.values[field.name] for p, e in edits.items() if e and field.name in e.values}
        if not values:
            return column
        order = np.arange(len(parents))
        order[list(values)] = len(parents) + np.arange(len(values))
        new = pyarrow.array(list(values.values())).cast(field.type, safe=False)
        return pyarrow.chunked_array([*column.chunks, new], field.type).take(order)

    @property
    def _has_z(self) -> bool:
        return bool(self._kinds) and all(kind.endswith(" Z") for kind in self._kinds)

    @cached_property
    def _corner_tree(self) -> tuple[Any, Array]:
        """An index of the stored buildings. A new one takes the z of the nearest."""
        from scipy.spatial import KDTree

        rows = np.flatnonzero(self.stored.is_building)
        return KDTree(self.stored.bounds[rows, :2]), rows

    def _as_stored(self, edit: _Feature) -> bytes:
        """Return a new shape as WKB of the same type as the stored ones."""
        shape = shapely.orient_polygons(edit.shape)
        if all(kind.startswith("Multi") for kind in self._kinds or [""]):
            shape = shapely.multipolygons(shapely.get_parts(shape))
        if self._has_z:
            row = edit.parent
            if row is None:
                tree, rows = self._corner_tree
                row = rows[tree.query(shape.bounds[:2])[1]]
            levels = shapely.get_coordinates(
                wkb_tools.parse(self.stored.straight[[row]]), include_z=True
            )
            shape = shapely.force_3d(shape, np.median(levels[:, 2]))
        return bytes(shapely.to_wkb(shape, flavor="iso"))

    def _new_id(self, name: str, shape: shapely.Geometry) -> int | str | None:
        """Return the next whole number, or a text that is made from the shape."""
        column = self.stored.attributes[name]
        if types.is_integer(column.type) or types.is_floating(column.type):
            if name not in self._last_ids:
                self._last_ids[name] = int(compute.max(column).as_py() or 0)
            self._last_ids[name] += 1
            return self._last_ids[name]
        if "string" not in str(column.type):
            return None
        width = int((self.schema.field(name).metadata or {}).get(b"GDAL:OGR:width", 16))
        return hashlib.blake2b(shape.wkb + bytes(self._next_row % 256), digest_size=8).hexdigest()[
            :width
        ]
