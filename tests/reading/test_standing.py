"""Only buildings that stand are counted and edited, each once, or the layer is refused."""

import json
from pathlib import Path

import pytest
import shapely

import bldgx
from tests.editing.town import HOUSES, NEW, collection, database, placed, sql, updated
from tests.support import write_polygons


def marked(field, usual, odd):
    """A register whose last two records have the odd value."""
    return write_polygons("register.gpkg", HOUSES, **{field: [usual] * 6 + [odd] * 2})


@pytest.mark.parametrize(
    ("field", "usual", "odd", "count"),
    [
        ("STATUS", "Existing", "PLANNED", 6),
        ("status", "Sloopvergunning verleend", "Pand gesloopt", 6),
        ("etat_de_l_objet", "En service", "Détruit", 6),
        ("conditionOfConstruction", "functional", "https://example.org/codes/demolished", 6),
        ("building", "yes", "proposed", 6),
        ("demolished", False, True, 6),
        ("DEMOL_DATE", None, "20110401", 6),
        ("building_s", "standing", "demolished", 6),
        ("статус", "эксплуатируется", "снесено", 6),
        ("exists", "yes", "no", 6),
        ("demolition_year", 0, 1987, 6),
        ("valid_to", "9999-12-31", "2011-04-01T10:00:00Z", 6),
        ("endLifespanVersion", None, "01.04.2011", 6),
        ("valid_to", "1899-12-30", "2999-01-01", 8),
        ("status", "occupied", "under construction", 8),
        ("status", "vacant", "not demolished", 8),
        ("state", "Texas", "Ohio", 8),
        ("station", "Planned Street", "Elm", 8),
    ],
)
def test_records_that_are_clearly_marked_are_not_counted(field, usual, odd, count):
    register = marked(field, usual, odd)
    assert bldgx.count(register).buildings == bldgx.info(register).buildings == count
    measured = bldgx.measure(register)
    assert (measured.buildings, len(measured.to_geodataframe())) == (count, 8)
    assert bldgx.evaluate(placed(HOUSES[:count]), register, instance_f1=True).instances.f1 == 1


@pytest.mark.parametrize(
    ("field", "usual", "odd"),
    [
        ("GSTAT", 1004, 1007),
        ("status", "D", "A"),
        ("status", "A", "D"),
        ("active", True, False),
        ("damage", "minor", "destroyed"),
        ("status", "active", "inactive"),
        ("status", "in use", "partly demolished"),
        ("renovation_status", "done", "planned"),
        ("demolition_permit", None, "granted"),
    ],
)
def test_marks_that_are_unclear_are_refused_until_where_says(field, usual, odd):
    register = marked(field, usual, odd)
    with pytest.raises(bldgx.InputError, match=f"the field {field} .* `where`") as refusal:
        bldgx.count(register, where="OGR_GEOM_AREA > 1")
    assert bldgx.count(register, where=str(refusal.value).split("as in: ")[1]).buildings == 6
    assert bldgx.count(register, where="1 = 1").buildings == 8
    assert field in bldgx.info(register).warnings[-1]


def test_the_labels_of_a_coded_domain_say_what_its_codes_mean():
    domain = """
        CREATE TABLE gpkg_data_columns (table_name, column_name, name, title, description,
            mime_type, constraint_name);
        CREATE TABLE gpkg_data_column_constraints (constraint_name, constraint_type, value, min,
            min_is_inclusive, max, max_is_inclusive, description);
        INSERT INTO gpkg_data_columns (table_name, column_name, constraint_name)
            VALUES ('pand', 'status', 'life');
        INSERT INTO gpkg_data_column_constraints
            (constraint_name, constraint_type, value, description)
            VALUES ('life', 'enum', '1', 'standing'), ('life', 'enum', '2', 'demolished');
    """
    assert (
        bldgx.count(database("status INTEGER", domain, rows=[(1,)] * 5 + [(2,)] * 3)).buildings == 5
    )


@pytest.mark.parametrize(("odd", "where"), [("demolished", None), ("X", "status = 'standing'")])
def test_a_former_record_is_neither_deleted_nor_cut_around(odd, where):
    rebuilt = shapely.affinity.translate(HOUSES[7], 6)
    result = updated(marked("status", "standing", odd), [*HOUSES[:6], rebuilt], where=where)
    after = result.to_geodataframe()
    assert (result.added, result.removed, result.buildings, len(after)) == (1, 0, 7, 9)
    assert after.geometry.iloc[-1].hausdorff_distance(rebuilt) < 0.01


def test_a_record_that_where_left_out_for_another_reason_is_not_built_on():
    result = updated(marked("use", "house", "shed"), [*HOUSES, NEW], where="use = 'house'")
    assert (result.added, len(result.unsettled)) == (1, 2) and "may stand" in result.unsettled[
        0
    ].reason


def test_a_building_that_an_update_added_is_not_added_again_for_lack_of_a_status():
    options = {"now": [*HOUSES[:6], NEW], "where": "status = 'A'"}
    first = updated(marked("status", "A", "D"), output="first.gpkg", **options)
    assert (first.added, updated(first.output, **options).added) == (1, 0)


def test_a_record_that_was_marked_after_the_comparison_is_not_deleted():
    bldgx.compare(placed(HOUSES[:-1]), marked("status", "standing", "standing"), "changes.gpkg")
    result = bldgx.update(marked("status", "standing", "demolished"), "changes.gpkg", accept=0)
    assert result.removed == 0 and "one that stands" in result.unsettled[0].reason


def test_copies_count_once_and_follow_their_building():
    register = write_polygons("register.gpkg", [*HOUSES, *shapely.reverse(HOUSES)], ref=range(16))
    assert (bldgx.count(register).buildings, bldgx.info(register).inputs[0].skipped) == (
        8,
        {"repeats": 8},
    )
    result = updated(register)
    after = result.to_geodataframe().set_index("ref")
    assert (result.buildings, len(after), result.unsettled) == (8, 15, [])
    assert after.geometry[0].equals(after.geometry[8]) and after.area[0] > 150
    assert sql(result.log, "SELECT register_id FROM edits WHERE edit = 'removed'") == [("7;15",)]


def test_older_versions_are_refused_and_a_stray_one_counts_once():
    older = [shapely.affinity.translate(shape, 2) for shape in HOUSES]
    history = write_polygons("a.gpkg", [*older, *HOUSES], version=[1] * 8 + [2] * 8)
    with pytest.raises(bldgx.InputError, match="8 polygons repeat another"):
        bldgx.count(history)
    assert bldgx.count(history, where="version = 2").buildings == 8
    stray = write_polygons("b.gpkg", [older[-1], *HOUSES])
    assert bldgx.count(stray).buildings == 8
    assert "twice" in updated(stray, HOUSES[:-1]).unsettled[0].reason


def test_a_dissolved_layer_counts_as_its_buildings_even_where_they_touch():
    terrace = [shapely.affinity.translate(NEW, 12 * n) for n in range(3)]
    register = write_polygons("a.gpkg", [shapely.MultiPolygon([*HOUSES, *terrace])])
    assert bldgx.count(register).buildings == bldgx.measure(register).buildings == 11


@pytest.mark.parametrize(
    "members",
    [
        {"properties": {"exceededTransferLimit": True}},
        {"exceededTransferLimit": True},
        {"totalFeatures": 900},
        {"links": [{"rel": "next", "href": "page2"}]},
    ],
)
def test_a_download_that_says_it_is_incomplete_is_refused(members):
    register = collection([{"properties": {}}] * 8, members=members)
    with pytest.raises(bldgx.InputError, match="incomplete"):
        bldgx.count(register)
    assert bldgx.count(register, where="1 = 1").buildings == 8


def test_esri_s_own_json_says_so_too():
    rows = [
        {"attributes": {"n": 1}, "geometry": {"rings": [list(s.exterior.coords)[::-1]]}}
        for s in HOUSES
    ]
    page = {
        "geometryType": "esriGeometryPolygon",
        "spatialReference": {"wkid": 32633},
        "features": rows,
    }
    Path("a.json").write_text(json.dumps(page))
    assert bldgx.count("a.json").buildings == 8
    Path("a.json").write_text(json.dumps({**page, "exceededTransferLimit": True}))
    with pytest.raises(bldgx.InputError, match="incomplete"):
        bldgx.count("a.json")


@pytest.mark.parametrize(
    "above", ["", "sep=;\r\n", "Buildings, 2026;;;;\r\n;;;;\r\n", "A list\r\n\r\n"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spreadsheet_gives_its_outlines_its_fields_and_its_heights(above, encoding):
    shapes = placed(HOUSES).to_crs(4326).to_wkt(rounding_precision=9)
    rows = "".join(f"007;108;7,5;{shape};survey\r\n" for shape in shapes)
    text = f"{above}polygon_id;footprint_m2;Height_M;Umriß;geometry_source\r\n{rows};;;;\r\n"
    Path("a.csv").write_bytes(text.encode(encoding))
    after = bldgx.measure("a.csv").to_geodataframe()
    assert after.iloc[:, :4].drop_duplicates().values.tolist() == [["007", "108", "7,5", "survey"]]
    assert Path(bldgx.measure("a.csv", "a.kml").output).read_text().count(",7.50") == 8 * 5


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_drawing_whose_layers_do_not_say_which_are_buildings_is_refused():
    lines = [shapely.LineString(shape.exterior) for shape in (*HOUSES, NEW.buffer(9))]
    drawing = write_polygons("a.dxf", [*lines, NEW.centroid], None, Layer=[*"A" * 8, "B", "C"])
    with pytest.raises(bldgx.InputError, match="outlines on the layers A, B; choose one"):
        bldgx.count(drawing)
    assert bldgx.count(drawing, layer="A").buildings == 8
