"""A GeoPackage is edited as the database that it is."""

import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import geopandas
import pyogrio
import pytest
import shapely

import bldgx
from tests.editing.town import (
    HOUSES,
    NEW,
    NOW,
    across,
    corrected,
    database,
    house,
    placed,
    sql,
    updated,
)
from tests.support import snapshot, write_polygons

FURNISHED = """
    CREATE TABLE addresses (building INTEGER, door TEXT);
    INSERT INTO addresses VALUES (2, '3a');
    CREATE INDEX by_use ON pand (use);
    CREATE VIEW homes AS SELECT fid, use FROM pand;
    CREATE TRIGGER touched AFTER UPDATE ON pand WHEN NEW.edited IS OLD.edited BEGIN
        UPDATE pand SET edited = edited + 1 WHERE fid = NEW.fid; END;
    CREATE TABLE layer_styles (id INTEGER PRIMARY KEY, f_table_name, styleName, styleQML);
    INSERT INTO layer_styles VALUES (1, 'pand', 'city', '<qgis/>');
"""
COLUMNS = "use character varying(9) DEFAULT 'house', edited INTEGER NOT NULL DEFAULT 0"


def everything(path):
    """Each definition in the file, and the rows of each table other than its bookkeeping."""
    definitions = set(sql(path, "SELECT type, name, sql FROM sqlite_master"))
    tables = [
        n
        for k, n, _ in definitions
        if k == "table" and not n.startswith(("gpkg", "rtree", "sqlite"))
    ]
    return definitions, {name: sql(path, f"SELECT * FROM {name}") for name in tables}


def test_only_the_edited_rows_and_the_log_differ():
    result = updated(database(COLUMNS, FURNISHED))
    (old, before), (new, after) = everything("register.gpkg"), everything(result.output)
    assert old <= new and all("edits" in n or "metadata" in n for _, n, _ in new - old)
    assert after.keys() - before.keys() == {"edits"}
    assert all(after[name] == before[name] for name in ("addresses", "layer_styles"))
    assert after["pand"][1:-1] == before["pand"][1:-1]
    # The file's own trigger has marked the grown house, and its default has filled in the new one.
    assert [row[2:] for row in after["pand"][::7]] == [("house", 1), ("house", 0)]
    assert not pyogrio.read_info(result.output, "pand")["layer_metadata"]


@pytest.mark.parametrize("script", ["", "DROP TRIGGER rtree_pand_geom_insert"])
def test_the_spatial_index_and_the_extent_are_right(script):
    output = updated(database(script=script)).output
    wing = shapely.Point(NOW[0].centroid.x, NOW[0].bounds[3] - 1)
    hits = [
        len(geopandas.read_file(output, layer="pand", bbox=s.bounds))
        for s in (NEW, wing, HOUSES[-1])
    ]
    about = pyogrio.read_info(output, "pand")
    assert (hits, about["features"]) == ([1, 1, 0], 8)
    assert sql(output, "SELECT id FROM rtree_pand_geom ORDER BY 1") == sql(
        output, "SELECT fid FROM pand"
    )
    assert about["total_bounds"] == pytest.approx(shapely.total_bounds(NOW), abs=0.01)


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="needs python3-gdal")
def test_the_validator_passes_an_edited_copy():
    placed(HOUSES).to_file("a.gpkg", VERSION="1.2")
    measured = bldgx.measure("a.gpkg", "b.gpkg").output
    validator = ["/usr/bin/python3", "-m", "osgeo_utils.samples.validate_gpkg", "-k", "--extra"]
    done = subprocess.run([*validator, updated(measured).output], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_measure_fires_no_trigger_and_keeps_the_layer_s_metadata():
    database(COLUMNS, FURNISHED)
    result = bldgx.measure("register.gpkg", "out.gpkg")
    assert (result.layer, sql("out.gpkg", "SELECT DISTINCT edited FROM pand")) == ("pand", [(0,)])
    lost = everything("register.gpkg")[0] - everything("out.gpkg")[0]
    assert [name for _, name, _ in lost] == ["pand"]
    frame = geopandas.GeoDataFrame(geometry=HOUSES, crs=32633)
    frame.to_file("b.gpkg", layer_metadata={"LICENCE": "ODbL & <more>"})
    about = pyogrio.read_info(bldgx.measure("b.gpkg").output)["layer_metadata"]
    assert about["LICENCE"] == "ODbL & <more>" and "area_m2" in about["bldgx_fields"]


@pytest.mark.parametrize(
    ("columns", "script", "counts", "words"),
    [
        ("use TEXT NOT NULL", "", (0, 1, 1), "NOT NULL constraint failed: pand.use"),
        ("use TEXT CHECK (use IS NOT NULL)", "", (0, 1, 1), "CHECK constraint"),
        (
            "use TEXT",
            "CREATE TABLE flats (building REFERENCES pand DEFERRABLE INITIALLY DEFERRED);"
            "INSERT INTO flats VALUES (8)",
            (1, 0, 1),
            "FOREIGN KEY",
        ),
        (
            "use TEXT",
            "CREATE TRIGGER small BEFORE UPDATE ON pand WHEN ST_Area(NEW.geom) > 150 BEGIN "
            "SELECT RAISE(ROLLBACK, 'too large'); END",
            (1, 1, 0),
            "too large",
        ),
        (
            "use TEXT",
            "CREATE TRIGGER keep BEFORE DELETE ON pand BEGIN SELECT RAISE(IGNORE); END",
            (1, 0, 1),
            "holds the edit back",
        ),
    ],
)
def test_an_edit_that_breaks_a_constraint_is_left_unsettled(columns, script, counts, words):
    result = updated(database(columns, script, rows=[("shop",)] * 8))
    (left,) = result.unsettled
    assert (result.added, result.removed, result.changed) == counts and words in left.reason
    assert (
        result.buildings
        == len(sql(result.output, "SELECT 1 FROM pand"))
        == 8 + counts[0] - counts[1]
    )
    assert sql(result.output, "SELECT reason FROM edits WHERE edit = 'unsettled'") == [
        (left.reason,)
    ]


def test_no_house_is_built_on_one_that_the_file_will_not_let_go():
    script = "CREATE TABLE flats (building REFERENCES pand); INSERT INTO flats VALUES (8)"
    result = updated(
        database(script=script), [*HOUSES[:-1], shapely.affinity.translate(HOUSES[-1], 10)]
    )
    assert (result.added, result.removed) == (0, 0)
    assert "builds on another edit" in result.unsettled[1].reason


def test_a_mark_that_breaks_a_constraint_fails_and_the_others_are_followed():
    register = database(
        "street TEXT, number INTEGER, UNIQUE (street, number)", rows=[("Elm", n) for n in range(8)]
    )
    result = corrected(register, ("split", across(HOUSES[0])), ("remove", HOUSES[1].centroid))
    assert ([mark.number for mark in result.failed], result.followed, result.buildings) == (
        [1],
        1,
        7,
    )
    assert result.to_geodataframe().geometry[0].equals(HOUSES[0])


def test_a_part_copies_the_attributes_as_they_are_stored_but_no_unique_value():
    rows = [(f"T{n}", "12A", "") for n in range(8)]
    register = database("tax TEXT UNIQUE, door INTEGER, built DATE", rows=rows)
    output = corrected(
        register, ("split", across(HOUSES[2])), ("remove", HOUSES[2].centroid)
    ).output
    assert sql(output, "SELECT fid, tax, door, built FROM pand WHERE corrected") == [
        (9, None, "12A", "")
    ]


@pytest.mark.parametrize("is_old", [False, True])
def test_the_log_grows_with_each_update(is_old):
    first = updated(database(), output="first.gpkg").output
    if is_old:
        sql(first, "ALTER TABLE edits DROP COLUMN update_no")
    second = updated(first, NOW[1:], "second.gpkg").output
    assert sql(second, "SELECT update_no, count(*) FROM edits GROUP BY 1") == [(1, 3), (2, 1)]


def test_the_user_s_own_table_named_edits_stays():
    result = updated(database(script="CREATE TABLE edits (who); INSERT INTO edits VALUES ('me')"))
    assert sql(result.output, "SELECT * FROM edits") == [("me",)]
    assert len(geopandas.read_file(result.log, layer=result.log_layer)) == 3


def test_update_reads_the_layer_that_compare_read():
    write_polygons(database(), [house(0).buffer(3)], layer="parcels")
    assert updated("register.gpkg", layer="pand").changed == 1


def test_a_register_that_is_open_in_qgis_is_read_with_its_latest_edits(here):
    with closing(sqlite3.connect(database("use TEXT"), isolation_level=None)) as qgis:
        qgis.execute("PRAGMA journal_mode = WAL")
        qgis.execute("DELETE FROM pand WHERE fid = 8")
        assert len(bldgx.measure("register.gpkg", "a.gpkg").to_geodataframe()) == 7
    files = snapshot(here)
    bldgx.measure("register.gpkg", "b.gpkg")
    assert snapshot(here).items() - files.items() == {
        (here / "b.gpkg", Path("b.gpkg").read_bytes())
    }


def test_rows_that_are_left_out_leave_no_trace():
    register = database("owner TEXT", rows=[("public",), *[("private person",)] * 7])
    result = bldgx.measure(register, where="owner = 'public'")
    assert result.buildings == 1 and b"private person" not in result.output.read_bytes()


def test_overwriting_keeps_the_other_layers_of_the_output_or_is_refused():
    database(COLUMNS, FURNISHED)
    for _ in range(2):
        bldgx.measure("register.gpkg", "out.gpkg", overwrite=True)
    sql("out.gpkg", "INSERT INTO addresses VALUES (5, 'new')")
    with pytest.raises(bldgx.InputError, match=r"would replace \(addresses\)"):
        bldgx.measure("register.gpkg", "out.gpkg", overwrite=True)
    write_polygons("project.gpkg", [NEW], layer="parcels")
    bldgx.measure(write_polygons("plain.gpkg", HOUSES), "project.gpkg", overwrite=True)
    assert set(pyogrio.list_layers("project.gpkg")[:, 0]) == {"parcels", "plain"}


def test_what_another_format_does_not_carry_is_named():
    (warning,) = bldgx.measure(database(COLUMNS, FURNISHED), "out.parquet").warnings
    assert "tables addresses, homes, styles, triggers, constraints" in warning
