"""Columns of any type pass from the vector reader to the writers."""

import datetime
import decimal
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import shapely
from pyarrow import parquet

import bldgx
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.tables import write_layer
from tests.support import CRS, on_map

SHAPES = np.array([on_map(shapely.box(x, 0, x + 30, 30)) for x in (0, 50, 100)])
PLAIN = {
    "id": pyarrow.array([2**53 + 1, None, 7]),
    "floors": pyarrow.array([3, None, 1], "int32"),
    "name": pyarrow.array(["Café", None, "=1+1"]),
    "geometry": pyarrow.array(["surveyed", "traced", None]),
    "listed": pyarrow.array([True, None, False]),
    "built": pyarrow.array([datetime.date(1921, 3, 4), None, datetime.date(2020, 1, 1)]),
    "seen": pyarrow.array(
        [datetime.datetime(2024, 5, 6, 7, 8, 9), None, None], pyarrow.timestamp("ms", "UTC")
    ),
    "photo": pyarrow.array([b"\0\xff", None, b"a"]),
}
NESTED = {
    "uses": pyarrow.array([["shop", "home"], None, []]),
    "address": pyarrow.array([{"number": 4}, None, {"number": None}]),
    "value": pyarrow.array([decimal.Decimal("1.10"), None, decimal.Decimal("2.25")]),
}


def written(name, table):
    write_layer(Path(name), Layer("houses", CRS, table.schema, {}), [FeatureBatch(SHAPES, table)])
    return name


@pytest.mark.parametrize(("suffix", "columns"), [("gpkg", PLAIN), ("parquet", PLAIN | NESTED)])
def test_values_and_types_survive_reading_and_writing(suffix, columns):
    table = pyarrow.table(columns)
    between = bldgx.measure(written("a.parquet", table), f"b.{suffix}").output
    again = parquet.read_table(bldgx.measure(between, "c.parquet").output)
    assert again.select(table.column_names).to_pydict() == table.to_pydict()
    assert all(again[name].type == PLAIN[name].type for name in PLAIN)


@pytest.mark.parametrize("suffix", ["gpkg", "parquet", "fgb"])
def test_long_ids_beside_a_null_stay_exact(suffix):
    register = written(f"a.{suffix}", pyarrow.table({"id": PLAIN["id"]}))
    ids = bldgx.compare(register, register, align="none").to_geodataframe().register_id
    assert sorted(ids.dropna()) == ["7", str(2**53 + 1)]
