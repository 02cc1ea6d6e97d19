"""Any layer, with odd types and values, and any edits: what is not edited is as it was."""

import datetime
import decimal
import json
import math
from pathlib import Path

import geopandas
import pyarrow
import pyogrio
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from pyproj import CRS as Crs

import bldgx
from tests.editing import town
from tests.editing.town import HOUSES
from tests.support import CRS

COUNT = len(HOUSES)
TRAPS = ["", "12A", "007", "2019/04/12", "12:30", "[1]", "=1+1", "Жилой", "𠮷田", "a\r\n'\"\\"]
TIMES = ["2020-06-01T00:30:00+02:00", "2021-01-01T00:30:00", "1900-02-03T04:05:06.789Z"]
texts = st.sampled_from(TRAPS) | st.text(st.characters(codec="utf-8", min_codepoint=1), max_size=9)
integers, floats = st.integers(-(2**63), 2**63 - 1), st.floats(allow_nan=False)
names = st.lists(
    st.sampled_from(["note", "a b", "use", "geometry_x", "OGC_FID", "order"]),
    min_size=1,
    max_size=4,
    unique=True,
)
fates = st.lists(
    st.sampled_from(["same", "same", "gone", "grown"]), min_size=COUNT - 1, max_size=COUNT - 1
)


def column(values):
    return st.lists(st.none() | values, min_size=COUNT, max_size=COUNT)


def as_geopackage(draw):
    declared = [
        "TEXT",
        "INTEGER",
        "DATE",
        "DATETIME",
        "BOOLEAN",
        "bigint",
        "numeric(9,2)",
        "BLOB",
        "",
    ]
    kinds = {name: draw(st.sampled_from(declared)) for name in draw(names)}
    pools = [texts, integers, floats, st.binary(max_size=4), st.sampled_from(TIMES)]
    values = st.sampled_from([*pools, st.one_of(pools), st.dates().map(str)]).flatmap(column)
    rows = list(zip(*(draw(values) for _ in kinds), strict=True))
    return town.database(", ".join(f'"{name}" {kind}' for name, kind in kinds.items()), rows=rows)


def as_geojson(draw):
    plain = st.none() | st.booleans() | st.integers() | floats | texts | st.sampled_from(TIMES)
    values = plain | st.lists(plain, max_size=2) | st.dictionaries(texts, plain, max_size=2)
    properties = st.dictionaries(st.sampled_from(["note", "NOTE", "größe", "a b"]), values)
    rows = [{"properties": draw(properties), "other": n} for n in range(COUNT)]
    layout = {"indent": draw(st.sampled_from([None, 1])), "ensure_ascii": draw(st.booleans())}
    return town.collection(rows, **layout)


def as_parquet(draw):
    moments = st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2030, 1, 1))
    kinds = [
        (pyarrow.uint64(), st.integers(0, 2**64 - 1)),
        (pyarrow.int8(), st.integers(-128, 127)),
        (pyarrow.float32(), st.floats(width=32, allow_nan=False)),
        (pyarrow.decimal128(22, 3), st.decimals(-(10**18), 10**18, places=3)),
        (pyarrow.large_string(), texts),
        (pyarrow.dictionary(pyarrow.int32(), pyarrow.string()), texts),
        (pyarrow.binary(), st.binary(min_size=1, max_size=4)),
        (pyarrow.timestamp("us"), moments),
        (pyarrow.timestamp("ms", "Pacific/Auckland"), moments),
        (pyarrow.list_(pyarrow.string()), st.lists(texts, max_size=2)),
        (pyarrow.struct({"n": "int64"}), st.fixed_dictionaries({"n": integers})),
    ]
    chosen = {name: draw(st.sampled_from(kinds)) for name in draw(names)}
    columns = {
        name: pyarrow.array(draw(column(values)), kind) for name, (kind, values) in chosen.items()
    }
    about = {"encoding": "WKB", "geometry_types": ["Polygon"], "crs": Crs(CRS).to_json_dict()}
    geo = {"version": "1.0.0", "primary_column": "shape", "columns": {"shape": about}}
    table = pyarrow.table({"shape": list(shapely.to_wkb(HOUSES)), **columns})
    parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), "register.parquet")
    return "register.parquet"


def as_shapefile(draw):
    pools = [
        st.text("aЖé1 ", max_size=9),
        st.integers(-(10**9), 10**9),
        st.floats(-1e6, 1e6),
        st.dates(),
    ]
    columns = {
        name.lower()[:10]: draw(st.sampled_from(pools).flatmap(column)) for name in draw(names)
    }
    arrays = {n: pyarrow.array(v, None if {*v} - {None} else "string") for n, v in columns.items()}
    table = pyarrow.table({**arrays, "shape": list(shapely.to_wkb(HOUSES))})
    pyogrio.write_arrow(
        table, "register.shp", geometry_name="shape", geometry_type="Polygon", crs=CRS
    )
    return "register.shp"


def stored_rows(path):
    """Each row's geometry as it is stored, and its attributes by their names."""
    if (suffix := Path(path).suffix) == ".gpkg":
        ((layer,),) = town.sql(
            path, "SELECT table_name FROM gpkg_geometry_columns ORDER BY rowid LIMIT 1"
        )
        fields = [row[1] for row in town.sql(path, f"PRAGMA table_info({layer})")]
        rows = [
            dict(zip(fields, row, strict=True)) for row in town.sql(path, f"SELECT * FROM {layer}")
        ]
        return [(row.pop("geom"), row) for row in rows]
    if suffix == ".geojson":
        return [
            ((row["geometry"], row.get("other")), row["properties"]) for row in town.features(path)
        ]
    if suffix == ".parquet":
        rows = parquet.read_table(path).to_pylist()
        return [(row.pop("shape" if "shape" in row else "geometry"), row) for row in rows]
    return [(shape, dict(enumerate(record))) for shape, record in town.records(path)]


def is_within(before, after):
    """Values must also agree in type, since 1, 1.0 and True are equal in Python."""
    return all(repr(after[name]) == repr(value) for name, value in before.items())


def empty_the_folder():
    for path in Path().iterdir():
        path.unlink()


MAKERS = [as_geopackage, as_geojson, as_parquet, as_shapefile]


@pytest.mark.parametrize("make", MAKERS)
@given(data=st.data(), fates=fates, added=st.integers(1, 3))
def test_update_changes_only_the_rows_that_it_edits(make, data, fates, added):
    empty_the_folder()
    register, fates = make(data.draw), ["same", *fates]
    left = [number for number, fate in enumerate(fates) if fate != "gone"]
    now = [town.house(n, 7 * (fates[n] == "grown")) for n in left]
    now += [town.house(COUNT + n) for n in range(added)]
    result = town.updated(register, now, aoi=town.placed([shapely.envelope(HOUSES[0].buffer(200))]))
    before, after = stored_rows(register), stored_rows(result.output)
    assert (len(after), result.added, result.unsettled) == (len(now), added, [])
    for number, (shape, attributes) in zip(left, after, strict=False):
        assert attributes.keys() == before[number][1].keys() and is_within(
            before[number][1], attributes
        )
        assert (shape == before[number][0]) == (fates[number] == "same")
    if register.endswith(".parquet"):
        assert parquet.read_schema(result.output).equals(parquet.read_schema(register))
        shapes = geopandas.read_parquet(result.output).geometry
    else:
        shapes = geopandas.read_file(result.output, layer=0, columns=[]).geometry
    assert shapely.hausdorff_distance(shapes, now).max() < 0.01


@pytest.mark.parametrize("make", MAKERS)
@given(data=st.data())
def test_measure_adds_its_fields_and_changes_no_other(make, data):
    empty_the_folder()
    register = make(data.draw)
    result = bldgx.measure(register, f"out{Path(register).suffix}")
    for (old, before), (new, after) in zip(
        stored_rows(register), stored_rows(result.output), strict=True
    ):
        assert old == new and is_within(before, after) and len(after) > len(before)


def is_same_value(before, after):
    """A value may come back as text, from which it can be read again."""
    if before == after or (before == "" and after is None):
        return True
    if isinstance(before, datetime.datetime) or before in TIMES:
        first, second = (datetime.datetime.fromisoformat(str(time)) for time in (before, after))
        return (first, first.utcoffset()) == (second, second.utcoffset())
    if isinstance(before, bytes):
        return before == bytes.fromhex(after)
    if isinstance(before, decimal.Decimal):
        return before == decimal.Decimal(str(after))
    if isinstance(before, str):
        return before == str(after)
    return before == (float(after) if before in (math.inf, -math.inf) else json.loads(after))


@pytest.mark.parametrize(
    ("make", "suffix"),
    [
        (as_geopackage, ".geojson"),
        (as_geopackage, ".parquet"),
        (as_geojson, ".gpkg"),
        (as_parquet, ".gpkg"),
        (as_parquet, ".geojson"),
    ],
)
@settings(max_examples=30)
@given(data=st.data())
def test_every_value_survives_in_another_format(make, suffix, data):
    empty_the_folder()
    register = make(data.draw)
    result = bldgx.measure(register, f"out{suffix}")
    for (_, before), (_, after) in zip(
        stored_rows(register), stored_rows(result.output), strict=True
    ):
        for name, value in before.items():
            # A key becomes a feature's id, and a name that the format cannot hold gets a number.
            spellings = (name, name.lower()) if name == "OGC_FID" else (f"{name}_2", name)
            found = next((after[spelling] for spelling in spellings if spelling in after), None)
            assert name == "fid" or is_same_value(value, found), (name, value, found)
