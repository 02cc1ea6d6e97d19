"""GeoParquet, read a batch at a time so that a large file costs only the part that is wanted."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.frames import our_metadata
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import with_column
from bldgx.reading.vectors.features import BATCH, Bounds, Features, Origin, Window

CORNERS = ("xmin", "ymin", "xmax", "ymax")


class GeometryColumn(NamedTuple):
    """``encoding`` is WKB, WKT, or a type of GeoArrow's. ``boxes`` is the column of its bounds.

    ``native`` describes Parquet's own geometry type, if the column has that.
    """

    name: str
    encoding: str
    crs: str | None
    boxes: str | None
    native: dict[str, Any] | None

    @classmethod
    def of(cls, source: Any) -> "GeometryColumn":
        """A plain Parquet file does not describe the column, so it is found by its name."""
        schema, metadata = source.schema_arrow, source.metadata.metadata or {}
        logical = {
            column.path: json.loads(column.logical_type.to_json()) for column in source.schema
        }
        native = {name: kind for name, kind in logical.items() if kind["Type"].startswith("Geo")}
        if b"geo" in metadata:
            geo = json.loads(metadata[b"geo"])
            name, about = geo["primary_column"], geo["columns"][geo["primary_column"]]
        elif native:
            name, about = next(iter(native)), {"encoding": "WKB"}
            if crs := native[name].get("crs"):
                key = crs.removeprefix("projjson:").encode()
                about["crs"] = metadata.get(key, key).decode().replace("srid:", "EPSG:")
        else:
            name = next(
                field.name
                for field in schema
                if re.search("(?i)geom|wk[bt]|^shape$", field.name)
                and re.search("binary|string", str(field.type))
                and not re.search("(?i)(type|source|id)$", field.name)
            )
            is_text = "string" in str(schema.field(name).type)
            about = {"encoding": "WKT" if is_text else "WKB", "crs": None}
        crs = about.get("crs", crs_tools.WGS84)
        boxes = about.get("covering", {}).get("bbox", {}).get("xmin", ["bbox"])[0]
        return cls(
            name,
            about["encoding"],
            json.dumps(crs) if isinstance(crs, dict) else crs,
            boxes if all(f"{boxes}.{corner}" in logical for corner in CORNERS) else None,
            native.get(name),
        )

    def wkb(self, values: pyarrow.Array) -> Array:
        values = getattr(values, "storage", values)
        if self.encoding in ("WKB", "WKT"):
            stored = values.to_numpy(zero_copy_only=False)
            is_wkb = self.encoding == "WKB"
            return stored if is_wkb else wkb_tools.dump(shapely.from_wkt(stored, on_invalid="fix"))
        is_missing = values.is_null().to_numpy(zero_copy_only=False)
        offsets: list[Array] = []
        while pyarrow.types.is_list(values.type) or pyarrow.types.is_large_list(values.type):
            offsets.insert(0, np.cumsum([0, *values.value_lengths().fill_null(0).to_numpy()]))
            values = values.flatten()
        if pyarrow.types.is_struct(values.type):
            points = np.column_stack([axis.to_numpy() for axis in values.flatten()])
        else:
            points = values.flatten().to_numpy().reshape(-1, values.type.list_size)
        kind = shapely.GeometryType[self.encoding.upper()]
        shapes = shapely.from_ragged_array(kind, points[:, :3], offsets or None)
        return wkb_tools.dump(np.where(is_missing, None, shapes))


def read_parquet(path: Path, name: str, window: Window | None) -> Features:
    """Reads the features whose bounds meet the window."""
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            origin, source = Origin.of(path, "Parquet"), parquet.ParquetFile(file)
            column = GeometryColumn.of(source)
            bounds = window(column.crs) if window else None
            groups = list(_groups_meeting(source.metadata, column.boxes, bounds))
            shapes, batches, is_read = [np.empty(0, object)], [], [np.empty(0, bool)]
            for batch in source.iter_batches(BATCH, groups) if groups else ():
                wkb = column.wkb(batch[column.name])
                if bounds:
                    kept = _meet(shapely.bounds(wkb_tools.parse(wkb)).T, bounds)
                    wkb, batch = wkb[kept], batch.filter(kept)
                is_read.append(kept if bounds else np.ones(len(wkb), bool))
                shapes.append(wkb)
                batches.append(batch.drop_columns([column.name]))
    except (OSError, KeyError, ValueError, StopIteration, pyarrow.ArrowException) as error:
        raise InputError(f"Cannot read {name}; check that it is whole GeoParquet.") from error
    schema = source.schema_arrow
    table = pyarrow.Table.from_batches(batches, schema.remove(schema.get_field_index(column.name)))
    entries = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (source.metadata.metadata or {}).items()
    }
    key = None
    with suppress(LookupError, ValueError, TypeError):
        # The index of a GeoDataFrame is the nearest that the format has to a key.
        (index,) = json.loads(entries["pandas"])["index_columns"]
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            # Consecutive ids are stored as no column, but as a range.
            about = source.metadata
            sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
            rows = np.flatnonzero(np.isin(np.arange(len(sizes)).repeat(sizes), groups))
            ids = np.arange(index["start"], index["stop"], index["step"])
            index = index["name"]
            table = with_column(table, index, ids[rows[np.concatenate(is_read)]])
        key = index if len(table[index].unique()) == len(table) else None
    return Features(
        np.concatenate(shapes),
        column.crs,
        # A column of bounding boxes belongs to the geometry.
        table.drop_columns([column.boxes] if column.boxes else []),
        key=key,
        metadata=our_metadata(entries),
        origin=origin,
    )


def _groups_meeting(metadata: Any, boxes: str | None, bounds: Bounds | None) -> Iterator[int]:
    """The row groups whose statistics, if they have a bounding-box column, do not rule them out."""
    paths = [f"{boxes}.{corner}" for corner in CORNERS]
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        columns = map(group.column, range(group.num_columns))
        statistics = {column.path_in_schema: column.statistics for column in columns}
        known = [s for s in map(statistics.get, paths) if s is not None and s.has_min_max]
        if (
            bounds is None
            or len(known) < 4
            or _meet([known[0].min, known[1].min, known[2].max, known[3].max], bounds)
        ):
            yield index


def _meet(corners: Any, bounds: Bounds) -> Any:
    west, south, east, north = corners
    return (west <= bounds[2]) & (south <= bounds[3]) & (east >= bounds[0]) & (north >= bounds[1])
