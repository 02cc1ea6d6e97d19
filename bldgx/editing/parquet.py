"""Edits a copy of a Parquet file as an Arrow table, with the same types and metadata."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely
from pyarrow import parquet, types

from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.editing.editor import Editor, Refused, as_type, edited_table
from bldgx.reading.vectors.columns import with_column
from bldgx.reading.vectors.parquet import CORNERS, GeometryColumn


class _NativeGeometry(pyarrow.ExtensionType):
    """Arrow writes a column of this type as Parquet's own geometry type."""

    def __init__(self, storage: pyarrow.DataType, about: dict[str, Any]) -> None:
        self._about = about
        super().__init__(storage, "geoarrow.wkb")

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps(self._about).encode()

    @classmethod
    def __arrow_ext_deserialize__(
        cls, storage: pyarrow.DataType, about: bytes
    ) -> "_NativeGeometry":
        return cls(storage, json.loads(about))


class ParquetEditor(Editor):
    def __init__(self, edits: EditList, path: Path) -> None:
        super().__init__(edits, path)
        with self.source.open("rb") as file:
            source = parquet.ParquetFile(file)
            self._column, self._about = GeometryColumn.of(source), source.metadata
            self._schema = source.schema_arrow
            self._geometry = source.read(
                list(filter(None, (self._column.name, self._column.boxes)))
            )

    def check(self, edit: RowEdit) -> None:
        if self._column.encoding == "polygon" and shapely.get_num_geometries(edit.shape) > 1:
            raise Refused("the layer takes no outline in several parts")
        for field in self.edits.table.schema:
            is_set = field.name in edit.values
            if is_set and as_type([edit.values[field.name]], field.type) is None:
                raise Refused(f"the field {field.name} cannot hold {edit.values[field.name]}")
            is_null = edit.values[field.name] is None if is_set else edit.parent is None
            if is_null and not field.nullable:
                raise Refused(f"it breaks a constraint of the file ({field.name} needs a value)")

    def finish(self) -> None:
        table, column = self.edits.table, self._column
        for field, values in zip(self._geometry.schema, self._geometry.columns, strict=True):
            if isinstance(field.type, pyarrow.BaseExtensionType):
                field = field.with_type(field.type.storage_type)
            table = with_column(table, field, values.cast(field.type))
        table = table.select(list(dict.fromkeys([*self._schema.names, *table.column_names])))
        made = {
            row: edit._replace(values={**edit.values, **self._geometry_values(edit, table.schema)})
            if edit.wkb
            else edit
            for row, edit in self.made.items()
        }
        table = edited_table(table, self.rows, made)
        if column.native is not None:
            about = {"crs": column.crs} if "crs" in column.native else {}
            about |= {"edges": "spherical"} if column.native["Type"] == "Geography" else {}
            values = table[column.name]
            table = with_column(
                table, column.name, _NativeGeometry(values.type, about).wrap_array(values)
            )
        groups = [self._about.row_group(index) for index in range(self._about.num_row_groups)]
        codec = groups[0].column(0).compression if groups else "SNAPPY"
        with self.path.open("wb") as file:
            parquet.write_table(
                table.replace_schema_metadata(self._metadata()),
                file,
                row_group_size=max([group.num_rows for group in groups] + [1])
                if len(groups) > 1
                else None,
                compression={"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec),
            )

    def _geometry_values(self, edit: RowEdit, schema: pyarrow.Schema) -> dict[str, Any]:
        column, shape = self._column, shapely.from_wkb(edit.wkb)
        if column.encoding in ("WKB", "WKT"):
            value = edit.wkb if column.encoding == "WKB" else shapely.to_wkt(shape, -1)
        else:
            parts = [shapely.get_rings(part) for part in shapely.get_parts(shape)]
            # Arrow takes a tuple both for a structure and for a list of a fixed size.
            value = [[list(ring.coords) for ring in rings] for rings in parts]
            value = value[0] if column.encoding == "polygon" else value
        if column.boxes is None:
            return {column.name: value}
        corners = schema.field(column.boxes).type
        box = dict(zip(CORNERS, shape.bounds, strict=True))
        if types.is_float32(corners.field("xmin").type):
            # A box that is rounded must still hold its outline.
            outwards = np.array([-np.inf, -np.inf, np.inf, np.inf], np.float32)
            box = dict(
                zip(CORNERS, np.nextafter(np.float32(shape.bounds), outwards).tolist(), strict=True)
            )
        if shape.has_z:
            levels = shapely.get_coordinates(shape, include_z=True)[:, 2]
            box |= {"zmin": levels.min(), "zmax": levels.max()}
        return {column.name: value, column.boxes: box}

    def _metadata(self) -> dict[Any, Any]:
        entries: dict[Any, Any] = dict(self._about.metadata or {})
        entries.pop(b"ARROW:schema", None)
        shapes = shapely.from_wkb([edit.wkb for edit in self.made.values() if edit.wkb])
        if b"geo" in entries and len(shapes):
            geo = json.loads(entries[b"geo"])
            about = geo["columns"][self._column.name]
            if about.get("geometry_types") and self._column.encoding == "WKB":
                kinds = {shape.geom_type + " Z" * shape.has_z for shape in shapes}
                about["geometry_types"] += sorted(kinds - {*about["geometry_types"]})
            if about.get("bbox"):
                about["bbox"] = self.grown_box(about["bbox"])
            entries[b"geo"] = json.dumps(geo)
        if (key := self.stored.features.key) not in (None, *self._schema.names):
            # The ids were a range, and are a column now.
            frame = json.loads(entries[b"pandas"])
            described = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            frame["columns"].append({"name": key, "field_name": key, **described})
            entries[b"pandas"] = json.dumps({**frame, "index_columns": [key]})
        ours = self.edits.metadata(self.made)
        return entries | {key.encode(): value for key, value in ours.items()}
