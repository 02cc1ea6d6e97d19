"""GeoParquet, read a batch at a time so that a large file costs only the part that is wanted."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.features import Bounds, Features, Window, our_metadata

_BATCH = 65_536
_CORNERS = ("xmin", "ymin", "xmax", "ymax")


def read_parquet(path: Path, window: Window | None, *, as_wkb: bool) -> Features:
    """Reads the features whose bounds meet the window."""
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            source = parquet.ParquetFile(file)
            column, about = _geometry_column(source.schema_arrow)
            parse = {"WKB": shapely.from_wkb, "WKT": shapely.from_wkt}[about["encoding"]]
            crs = about.get("crs", crs_tools.WGS84)
            crs = json.dumps(crs) if isinstance(crs, dict) else crs
            bounds = window(crs) if window else None
            groups = list(_groups_meeting(source.metadata, about, bounds))
            shapes, batches = [np.empty(0, object)], []
            for batch in source.iter_batches(_BATCH, groups) if groups else ():
                wkb = batch[column].to_numpy(zero_copy_only=False)
                own = wkb if as_wkb and about["encoding"] == "WKB" else parse(wkb, on_invalid="fix")
                kept = _meet(shapely.bounds(own).T, bounds) if bounds else np.ones(len(own), bool)
                shapes.append(own[kept])
                batches.append(batch.filter(kept))
    except (OSError, KeyError, ValueError, StopIteration, pyarrow.ArrowException) as error:
        raise InputError(f"Cannot read {path}; save it as GeoParquet with WKB geometry.") from error
    table = pyarrow.Table.from_batches(batches, source.schema_arrow)
    # A column of bounding boxes belongs to the geometry, and would go stale in an edited copy.
    covering = about.get("covering", {}).get("bbox", {}).get("xmin", [])[:1] if as_wkb else []
    entries = (table.schema.metadata or {}).items()
    metadata = our_metadata(
        {k.decode(errors="replace"): v.decode(errors="replace") for k, v in entries}
    )
    return Features(
        np.concatenate(shapes), crs, table.drop_columns([column, *covering]), metadata=metadata
    )


def _geometry_column(schema: pyarrow.Schema) -> tuple[str, dict[str, Any]]:
    """Its name and description. A plain Parquet file has none, so the column is found by name."""
    if b"geo" in (schema.metadata or {}):
        geo = json.loads(schema.metadata[b"geo"])
        return geo["primary_column"], geo["columns"][geo["primary_column"]]
    field = next(
        field
        for field in schema
        if re.search("(?i)geom|wk[bt]|^shape$", field.name)
        and re.search("binary|string", str(field.type))
        and not field.name.lower().endswith("type")
    )
    return field.name, {"encoding": "WKT" if "string" in str(field.type) else "WKB", "crs": None}


def _groups_meeting(metadata: Any, about: dict[str, Any], bounds: Bounds | None) -> Iterator[int]:
    """The row groups whose statistics, if they have a bounding-box column, do not rule them out."""
    covering = about.get("covering", {}).get("bbox", {})
    paths = [".".join(covering.get(corner, ("bbox", corner))) for corner in _CORNERS]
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
