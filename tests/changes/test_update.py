import json
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import numpy as np
import pandas
import pyogrio
import pytest
import shapely

import bldgx
from tests.support import CRS, ORIGIN, run_json, snapshot


def box(x, y, width=12, depth=9):
    return shapely.box(ORIGIN[0] + x, ORIGIN[1] + y, ORIGIN[0] + x + width, ORIGIN[1] + y + depth)


random = np.random.default_rng(0)
STANDING = [
    box(30 * (n % 6) + random.uniform(0, 8), 25 * (n // 6) + random.uniform(0, 8))
    for n in range(30)
]
TERRACE = [box(10 * n, -30, 10) for n in range(3)]
GONE, SMALL = box(60, -30), box(90, -30)
NEW, GROWN, WING = box(120, -30), box(90, -30, 12, 18), box(21, -40, 9, 10)
BEFORE = [*STANDING, *TERRACE, GONE, SMALL]
# The imagery sees the terrace as one block, and lies 3 m east and 2 m south of the register.
NOW = geopandas.GeoSeries(
    [*STANDING, shapely.union_all([*TERRACE, WING]), GROWN, NEW], crs=CRS
).translate(3, -2)


def register(name="register.gpkg", crs=25833, shapes=BEFORE):
    count = len(shapes)
    frame = geopandas.GeoDataFrame(
        {
            "bldg_id": [f"B{n:03}" for n in range(count)],
            "storeys": pandas.array([n % 3 or None for n in range(count)], "Int32"),
            "status": ["in use"] * count,
        },
        geometry=shapes,
        crs=CRS,
    ).to_crs(crs)
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_file(name)
    return name


def read(name):
    return (
        geopandas.read_parquet(name)
        if str(name).endswith("parquet")
        else geopandas.read_file(name, layer=0)
    )


def decide(changes, **decisions):
    changes["decision"] = changes.status.map(decisions).astype("string")
    return changes


def near(shape, other):
    return shape.hausdorff_distance(other) < 0.3


@pytest.mark.parametrize(
    ("name", "crs"), [("r.gpkg", 25833), ("r.shp", 3857), ("r.geojson", 4326), ("r.parquet", 32632)]
)
def test_accepted_changes_are_applied_and_all_else_is_kept_exactly(name, crs, here):
    bldgx.compare(NOW, register(name, crs), "changes.gpkg")
    files = snapshot(here)
    result = bldgx.update(name, "changes.gpkg", f"new{Path(name).suffix}", accept=0.5)
    assert files.items() <= snapshot(here).items()
    assert (result.added, result.removed, result.changed, result.unsettled) == (1, 1, 2, [])
    before, after = read(name).set_index("bldg_id"), read(result.output).set_index("bldg_id")
    assert after.crs == before.crs and after.index.is_unique
    untouched = before.index[:32]
    assert after.loc[untouched].to_wkb().equals(before.loc[untouched].to_wkb())
    assert after.loc["B034"].drop("geometry").equals(before.loc["B034"].drop("geometry"))
    shapes = after.geometry.to_crs(CRS)
    assert "B033" not in shapes
    assert near(shapes["B034"], GROWN) and near(shapes.iloc[-1], NEW)
    assert near(shapes["B032"], TERRACE[2].union(WING))
    assert shapes.area.sum() == pytest.approx(shapes.union_all().area, abs=1e-4)
    log = geopandas.read_file(result.log, layer="edits").set_index("register_id").to_crs(CRS)
    assert log.edit.to_dict() == {
        "B033": "removed",
        "B032": "changed",
        "B034": "changed",
        after.index[-1]: "added",
    }
    assert log.geometry["B034"].hausdorff_distance(SMALL) < 1e-3


def test_changes_carry_the_register_s_attributes_and_the_old_outline():
    changes = (
        bldgx.compare(NOW, register(), "changes.gpkg").to_geodataframe().set_index("register_id")
    )
    grown = changes.loc["B034"]
    assert (grown.bldg_id, grown.storeys, grown.register_status, grown.status) == (
        "B034",
        1,
        "in use",
        "changed",
    )
    assert near(shapely.from_wkt(grown.before_wkt), shapely.affinity.translate(SMALL, 3, -2))
    assert (
        dict(
            zip(
                *map(pyogrio.read_info("changes.gpkg", "changes").get, ("fields", "dtypes")),
                strict=True,
            )
        )["storeys"]
        == "int32"
    )


@pytest.mark.parametrize("saved", ["c.shp", "c.geojson", "c.gpkg"])
def test_a_decision_overrules_the_confidence(saved):
    changes = bldgx.compare(NOW, register(), saved).to_geodataframe()
    with pytest.raises(bldgx.InputError, match=r"No change .* is accepted; set the field decision"):
        bldgx.update("register.gpkg", saved)
    result = bldgx.update(
        "register.gpkg", decide(changes, new="Reject", gone="accept ", same="accept"), "a.gpkg"
    )
    assert (result.added, result.removed, result.changed) == (0, 1, 0)
    result = bldgx.update("register.gpkg", changes[changes.status != "same"], "b.gpkg", accept=0)
    assert (result.added, result.removed, result.changed) == (0, 1, 2)
    with pytest.raises(bldgx.InputError, match="the decision 'yes'"):
        bldgx.update("register.gpkg", decide(changes, new="yes"))


@pytest.mark.parametrize(
    ("alter", "cause"),
    [
        (lambda frame: frame.drop(3), "34 features there instead of 35"),
        (
            lambda frame: frame.set_geometry([frame.geometry[0].buffer(0.01), *frame.geometry[1:]]),
            "has moved",
        ),
        (lambda frame: frame.assign(bldg_id=frame.bldg_id[::-1].to_numpy()), "another id"),
    ],
)
def test_another_register_is_refused_but_not_another_format_or_order(alter, cause):
    bldgx.compare(NOW, register(), "changes.gpkg")
    with pytest.raises(bldgx.InputError, match=f"differs from the register.*{cause}"):
        bldgx.update(alter(read("register.gpkg")), "changes.gpkg", accept=0)
    assert not list(Path().glob("*updated*"))
    read("register.gpkg")[::-1].to_file("copy.shp")
    assert run_json("update", "copy.shp", "changes.gpkg", "--accept", 0)["changed"] == 2


def test_a_filter_keys_and_features_without_an_outline_survive():
    frame = read(register())
    frame.loc[0, "status"], frame.loc[1, "geometry"] = "razed", None
    frame.set_axis(frame.index * 10 + 5).rename_axis("objectid").to_file(
        "keyed.gpkg", layer="Gebäude", index=True, FID="objectid"
    )
    bldgx.compare(NOW[2:], "keyed.gpkg", "changes.gpkg", where="status = 'in use'")
    result = bldgx.update("keyed.gpkg", "changes.gpkg", "new.gpkg", accept=0)
    with closing(sqlite3.connect(result.output)) as database:
        rows = database.execute('SELECT objectid, status, geom IS NULL FROM "Gebäude"').fetchall()
    assert rows[:2] == [(5, "razed", 0), (15, "in use", 1)]
    assert [row[0] for row in rows[-3:]] == [325, 345, 346]
    assert (
        bldgx.compare(
            NOW[2:], "new.gpkg", "again.gpkg", where="status IS NULL OR status = 'in use'"
        ).changed
        == 0
    )


def test_a_part_that_two_buildings_could_own_is_listed_and_left():
    now = geopandas.GeoSeries(
        [*STANDING, shapely.union_all([*TERRACE, box(4, -42, 12, 12)]), SMALL], crs=CRS
    )
    bldgx.compare(now, register(), "changes.gpkg")
    result = bldgx.update("register.gpkg", "changes.gpkg", accept=0)
    (left,) = result.unsettled
    assert (left.register_id, result.changed, result.removed) == ("B030;B031;B032", 0, 1)
    assert "more than one" in left.reason


def test_a_new_building_gives_way_to_one_that_stays():
    now = geopandas.GeoSeries([*STANDING, GONE, box(71.6, -30)], crs=CRS)
    bldgx.compare(now, register(shapes=[*STANDING, GONE]), "changes.gpkg", align="none")
    old, new = (
        bldgx.update("register.gpkg", "changes.gpkg", accept=0).to_geodataframe().geometry[-2:]
    )
    assert new.intersection(old).area == 0
    assert new.intersection(old).length == pytest.approx(9, abs=0.01)


def test_the_changes_of_the_last_release_are_applied_by_their_ids():
    changes = bldgx.compare(NOW, register(), "changes.gpkg").to_geodataframe()
    old = changes[[*changes.columns[:5], "register_id", "geometry"]]
    result = bldgx.update("register.gpkg", old, accept=0)
    assert (result.added, result.removed, result.changed) == (1, 1, 2)
    assert near(result.to_geodataframe().to_crs(CRS).geometry.iloc[-1], NEW)
    with pytest.raises(bldgx.InputError, match="differs"):
        bldgx.update(read("register.gpkg").drop(34), old, "other.gpkg", accept=0)


def test_openstreetmap_ways_keep_their_ids_versions_and_tags():
    nodes, ways = {}, []
    for number, shape in enumerate(geopandas.GeoSeries(BEFORE, crs=CRS).to_crs(4326), 100):
        refs = (
            nodes.setdefault(f'lon="{x:.7f}" lat="{y:.7f}"', len(nodes) + 1)
            for x, y in shape.exterior.coords
        )
        members = "".join(f'<nd ref="{ref}"/>' for ref in refs)
        ways.append(
            f'<way id="{number}" version="3">{members}<tag k="building" v="house"/><tag k="name" '
            'v="A &amp; B"/></way>'
        )
    listed = "".join(
        f'<node id="{number}" version="1" {place}/>' for place, number in nodes.items()
    )
    Path("town.osm").write_text(f'<osm version="0.6">{listed}{"".join(ways)}</osm>')
    bldgx.compare(NOW, "town.osm", "changes.gpkg")
    root = ElementTree.parse(
        bldgx.update("town.osm", "changes.gpkg", "new.osm", accept=0).output
    ).getroot()
    edited = {way.get("id"): way for way in root.iter("way") if way.get("action")}
    (new,) = (number for number in edited if int(number) < 0)
    assert root.get("upload") == "never"
    assert {n: way.get("action") for n, way in edited.items()} == {
        "132": "modify",
        "133": "delete",
        "134": "modify",
        new: "modify",
    }
    assert (edited["134"].get("version"), edited["134"].findall("tag")[1].get("v")) == (
        "3",
        "A & B",
    )
    neighbour = {node.get("ref") for node in root.find("way[@id='131']")}
    assert len(neighbour & {node.get("ref") for node in edited["132"].iter("nd")}) == 2
    again = bldgx.compare(NOW, "new.osm", "again.gpkg")
    assert (again.new, again.gone, again.changed) == (0, 0, 0)


def test_a_multipolygon_loses_the_part_that_is_gone():
    both = shapely.MultiPolygon([GONE, SMALL])
    now = geopandas.GeoSeries([*STANDING, GONE], crs=CRS)
    bldgx.compare(now, register(crs=CRS, shapes=[*STANDING, both]), "changes.gpkg")
    result = bldgx.update("register.gpkg", "changes.gpkg", accept=0)
    assert result.to_geodataframe().geometry.iloc[-1].equals(GONE)


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized")
@pytest.mark.parametrize("options", [{}, {"ID_FIELD": "id"}])
def test_geojson_keeps_its_whole_number_ids(options):
    read(register(crs=4326)).assign(id=range(1000, 1035)).to_file("r.geojson", **options)
    bldgx.compare(NOW, "r.geojson", "changes.gpkg").to_geodataframe().to_file("resaved.shp")
    features = json.loads(
        bldgx.update("r.geojson", "resaved.shp", "n.geojson", accept=0).output.read_bytes()
    )["features"]
    ids = [feature["id"] if options else feature["properties"]["id"] for feature in features]
    assert ids == [*range(1000, 1033), 1034, 1035]


def test_a_new_building_takes_the_z_of_its_neighbour():
    register(crs=CRS, shapes=shapely.force_3d(BEFORE, 1200))
    bldgx.compare(NOW, "register.gpkg", "changes.gpkg")
    after = bldgx.update("register.gpkg", "changes.gpkg", accept=0).to_geodataframe()
    assert set(after.get_coordinates(include_z=True).z) == {1200}


@pytest.mark.parametrize("turn", [0, 40])
def test_buildings_just_beyond_those_that_bldgx_found_are_not_removed(turn):
    def turned(shapes):
        return list(geopandas.GeoSeries(shapes).rotate(turn, ORIGIN))

    beyond = [box(-25, 50), box(185, 50), box(80, 130)]
    name = register(shapes=turned([*STANDING, *beyond]))
    found = geopandas.GeoDataFrame(geometry=turned(STANDING[:14] + STANDING[15:]), crs=CRS)
    found = found.assign(
        area_m2=found.area,
        perimeter_m=found.length,
        orientation_deg=0.0,
        confidence=0.9,
        truncated=found.index == 0,
    )
    changes = bldgx.compare(found, name, "changes.gpkg")
    unseen = changes.to_geodataframe().query("status == 'unseen'")
    assert (changes.gone, unseen.detail.value_counts().to_dict()) == (1, {"outside": 3, "cut": 1})
    updated = read(bldgx.update(name, changes.output, accept=0.8).output)
    assert set(read(name).bldg_id) - set(updated.bldg_id) == {"B014"}


def test_a_field_with_a_coded_domain_keeps_its_codes():
    name = register()
    with closing(sqlite3.connect(name)) as database:
        database.executescript("""
            create table gpkg_data_columns (
                table_name, column_name, name, title, description, mime_type, constraint_name);
            create table gpkg_data_column_constraints (
                constraint_name, constraint_type, value, min, min_is_inclusive, max,
                max_is_inclusive, description);
            insert into gpkg_data_columns (table_name, column_name, constraint_name)
                values ('register', 'storeys', 'heights');
            insert into gpkg_data_column_constraints
                (constraint_name, constraint_type, value, description)
                values ('heights', 'enum', '1', 'low'), ('heights', 'enum', '2', 'high');
        """)
    changes = bldgx.compare(NOW, name, "changes.gpkg").output
    expected = [n % 3 for n in range(len(STANDING))]
    for result in (bldgx.update(name, changes, accept=0), bldgx.measure(name, "measured.gpkg")):
        assert read(result.output).storeys.fillna(0).tolist()[: len(STANDING)] == expected


def test_a_folder_whose_files_spell_the_id_in_other_capitals_keeps_it():
    whole = read(register())
    Path("sheets").mkdir()
    whole[:20].to_file("sheets/a.gpkg")
    whole[20:].rename(columns={"bldg_id": "BLDG_ID"}).to_file("sheets/b.gpkg")
    result = bldgx.compare(NOW, "sheets", "changes.gpkg")
    assert {"B000", "B034"} <= set(result.to_geodataframe().register_id) and not result.warnings
