"""Writes an edited layer in another format. Every value survives, and what cannot is named."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import compute

from bldgx.core.arrays import Array
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.editing.edit_list import EditList
from bldgx.editing.editor import Editor, edited_table
from bldgx.footprints.metadata import describe_layer
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import (
    as_numbers,
    is_text,
    spelling_of,
    taken,
    unused_name,
    with_column,
)
from bldgx.reading.vectors.features import BATCH
from bldgx.reading.vectors.fields import OUR_FIELDS, PREFIX
from bldgx.reading.vectors.polygons import repair
from bldgx.reading.vectors.shapefile import SHAPEFILE
from bldgx.reading.wkb import MULTIPOLYGON, POLYGON
from bldgx.writing.fitting import field_names, fitted
from bldgx.writing.spreadsheet import write_csv
from bldgx.writing.tables import OWN_WRITERS, SPREADSHEET, choose_driver, write_layer, write_records


class Conversion(Editor):
    """After ``finish``, ``layer`` is what was written, and ``losses`` what could not be."""

    def __init__(self, edits: EditList, path: Path, name: str) -> None:
        super().__init__(edits, path)
        self.stored.check_text()
        self._driver = choose_driver(path)
        self.losses: list[str] = []
        crs = None if crs_tools.is_placeholder(self.stored.crs) else self.stored.crs
        self.layer = Layer(name, crs, edits.table.schema, {})

    def finish(self) -> None:
        rows, names = self.rows, self._names()
        table = edited_table(self.edits.table, rows, self.made)
        fields = [field.with_name(names[field.name]).with_nullable(True) for field in table.schema]
        table = pyarrow.table(table.columns, schema=pyarrow.schema(fields, table.schema.metadata))
        stored = dict(zip(names, field_names(table.column_names, self._driver), strict=True))
        metadata = {**self.stored.metadata, **describe_layer(), **self.edits.metadata(self.made)}
        metadata[OUR_FIELDS] = json.dumps({name: stored[f] for name, f in self.edits.ours.items()})
        self.layer = replace(self.layer, schema=table.schema, metadata=metadata)
        if self._driver in OWN_WRITERS:
            self._write_blocks(rows, table)
        elif self._driver == SPREADSHEET:
            write_csv(self.path, table)
        else:
            self._write_table(rows, table)

    def _names(self) -> dict[str, str]:
        """Our fields get their usual names where the user's own leave those free.

        A drawing takes its heights from the usual names, so there the user's fields give way.
        """
        names = {name: name for name in self.edits.table.column_names}
        wanted = dict(self.edits.ours)
        for name in ("height_m", "ground_m") if self._driver in OWN_WRITERS else ():
            if field := spelling_of(name, self.edits.table):
                wanted.setdefault(name, field)
        for name, field in wanted.items():
            others = {key: given for key, given in names.items() if key != field}
            rival = next((key for key, given in others.items() if given.lower() == name), None)
            if rival is not None and self._driver in OWN_WRITERS:
                names[rival], rival = unused_name(f"old_{name}", names.values()), None
            names[field] = name if rival is None else unused_name(PREFIX + name, others.values())
        return names

    def _edited(self, rows: Array, stored: Array) -> Array:
        """Return each row's WKB, which is from ``stored`` unless the row is edited."""
        wkb = np.concatenate([stored, np.full(1, None)])[np.minimum(rows, len(stored))]
        edits = [edit for edit in self.made.values() if edit.wkb]
        wkb[np.searchsorted(rows, [edit.row for edit in edits])] = [edit.wkb for edit in edits]
        return wkb

    def _write_blocks(self, rows: Array, table: pyarrow.Table) -> None:
        """A drawing or a 3D model shows what stands."""
        for name in HEIGHT_FIELDS:
            if name in table.column_names and is_text(table[name].type):
                numbers = pyarrow.array(as_numbers(table[name]), from_pandas=True)
                if numbers.null_count < len(numbers):
                    table = with_column(table, name, numbers)
        outlines = self.stored.outlines.copy()
        outlines[~self.stored.is_building] = None
        wkb = self._edited(rows, outlines)
        places = np.flatnonzero(wkb.astype(bool))
        batches = (
            FeatureBatch(repair(wkb_tools.parse(wkb[part])), taken(table, part))
            for part in np.array_split(places, len(places) // BATCH + 1)
        )
        write_layer(self.path, replace(self.layer, schema=table.schema), batches)

    def _write_table(self, rows: Array, table: pyarrow.Table) -> None:
        table, self.losses = fitted(table, self._driver)
        wkb, kind = self._geometries(rows)
        key = self.stored.features.key
        if key is not None and self._driver == "GPKG":
            is_whole = pyarrow.types.is_integer(table[key].type) and not table[key].null_count
            is_key = is_whole and len(table[key].unique()) == len(table)
            key = key if is_key and (compute.min(table[key]).as_py() or 0) >= 0 else None
        self.layer = replace(self.layer, schema=table.schema, stored_type=kind, key=key)
        records = ((wkb[n : n + BATCH], table[n : n + BATCH]) for n in range(0, len(wkb), BATCH))
        write_records(self.path, self.layer, records)

    def _geometries(self, rows: Array) -> tuple[Array, str]:
        """Return the WKB as the format takes it, and pyogrio's name for its type."""
        driver, wkb = self._driver, self._edited(rows, self.stored.features.wkb)
        if driver != "GPKG" and any(kind.is_curved for kind in wkb_tools.kinds(wkb)):
            wkb = wkb_tools.straightened(wkb)
            self.losses.append("arcs become straight segments")
        # A GeoPackage holds any geometry, and a Shapefile only polygons.
        held = {"GPKG": range(18), SHAPEFILE: (POLYGON, MULTIPOLYGON)}.get(driver, range(1, 8))
        if any(kind.number not in held for kind in wkb_tools.kinds(wkb)):
            is_other = np.array([bool(g) and wkb_tools.Kind.of(g).number not in held for g in wkb])
            wkb[is_other] = self._edited(rows, self.stored.outlines)[is_other]
            self.losses.append(
                f"{is_other.sum():,} features that are no plain polygons keep only their outline "
                "from above, if they have one"
            )
        kinds = wkb_tools.kinds(wkb)
        numbers = {kind.number for kind in kinds}
        has_z, has_m = (any(kind[axis] for kind in kinds) for axis in (1, 2))
        if numbers == {POLYGON, MULTIPOLYGON} and driver in ("GPKG", "FlatGeobuf"):
            wkb = np.array(list(map(wkb_tools.as_multipolygon, wkb)), object)
        is_mixed = len({kind[1:] for kind in kinds}) > 1 or not numbers <= {POLYGON, MULTIPOLYGON}
        if driver == "FlatGeobuf" and is_mixed and (has_z or has_m):
            self.losses.append("Z and M values are dropped, since the features differ in type")
        elif driver == "GeoJSON" and has_m:
            self.losses.append("M values are dropped")
        if is_mixed and driver != SHAPEFILE:
            return wkb, "Unknown"
        name = "MultiPolygon" if MULTIPOLYGON in numbers else "Polygon"
        if len(numbers) > 1 and driver == "Parquet":
            return wkb, "Unknown"
        return wkb, f"Measured {'3D ' * has_z}{name}" if has_m else name + " Z" * has_z
