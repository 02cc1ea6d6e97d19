"""Registers as agencies deliver them: what is read, what is said of it, and how to overrule it."""

import bz2
import gzip
import json
import os
from itertools import pairwise
from pathlib import Path

import geopandas
import pandas
import pytest
import shapely

import bldgx
from tests.support import CRS, ORIGIN, run, run_json, write_polygons

CORNERS = [(ORIGIN[0] + 25 * x, ORIGIN[1] + 22 * y) for x in range(5) for y in range(4)]
HOUSES = geopandas.GeoSeries(
    [shapely.box(x, y, x + 9 + index % 4, y + 8) for index, (x, y) in enumerate(CORNERS)], crs=CRS
)
SHEDS = list(HOUSES[:5].centroid.translate(0, 11).buffer(2.5, cap_style="square"))
PARCELS = list(HOUSES.buffer(5, join_style="mitre"))
IN_DEGREES = HOUSES.to_crs(4326)


def compared(register, now=HOUSES, **options):
    return bldgx.compare(now, register, "c.gpkg", align="none", overwrite=True, **options)


def said(result):
    return " ".join(result.warnings)


def saved(name, content):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def gml_polygon(ring):
    numbers = " ".join(str(value) for point in ring for value in point)
    return (
        f'<gml:Polygon srsName="{CRS}"><gml:exterior><gml:LinearRing><gml:posList '
        f'srsDimension="{len(ring[0])}">{numbers}</gml:posList></gml:LinearRing></gml:exterior>'
        "</gml:Polygon>"
    )


def gml(bodies):
    members = "".join(
        f'<gml:featureMember><a:Building gml:id="b{n}">{body}</a:Building></gml:featureMember>'
        for n, body in enumerate(bodies)
    )
    spaces = 'xmlns:gml="http://www.opengis.net/gml" xmlns:a="urn:a"'
    return saved("in/a.gml", f"<gml:FeatureCollection {spaces}>{members}</gml:FeatureCollection>")


def with_label(house):
    point = f"<gml:Point><gml:pos>{house.centroid.x} {house.centroid.y}</gml:pos></gml:Point>"
    return f"<a:outline>{gml_polygon(house.exterior.coords)}</a:outline><a:label>{point}</a:label>"


def faces(house):
    ring = house.exterior.coords
    walls = [[(*a, 0), (*b, 0), (*b, 4), (*a, 4), (*a, 0)] for a, b in pairwise(ring)]
    return [*walls, *([(*point, z) for point in ring] for z in (0, 4))]


def as_solid(house):
    surfaces = "".join(
        f"<gml:surfaceMember>{gml_polygon(f)}</gml:surfaceMember>" for f in faces(house)
    )
    shell = f"<gml:exterior><gml:CompositeSurface>{surfaces}</gml:CompositeSurface></gml:exterior>"
    return f'<a:solid><gml:Solid srsName="{CRS}">{shell}</gml:Solid></a:solid>'


def multipatch():
    solids = [shapely.MultiPolygon(map(shapely.Polygon, faces(house))) for house in HOUSES]
    geopandas.GeoSeries(solids, crs=CRS).to_file("a.shp", layer_options={"SHPT": "MULTIPATCH"})
    return "a.shp"


def cityjson():
    vertices, objects = [], {"tree": {"type": "SolitaryVegetationObject"}}
    for number, house in enumerate(HOUSES):
        shell = []
        for face in faces(house):
            shell.append([list(range(len(vertices), len(vertices) + len(face) - 1))])
            vertices += [[round(10 * value) for value in point] for point in face[:-1]]
        objects[f"b{number}"] = {"type": "Building", "children": [f"p{number}"]}
        solid = {"type": "Solid", "boundaries": [shell]}
        objects[f"p{number}"] = {"type": "BuildingPart", "geometry": [solid]}
    city = {
        "type": "CityJSON",
        "transform": {"scale": [0.1] * 3, "translate": [0] * 3},
        "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/32633"},
        "CityObjects": objects,
        "vertices": vertices,
    }
    return saved("a.json", json.dumps(city))


def osm(*, inline=False, deleted=(), tail=""):
    """The ways come before their nodes, as Overpass often gives them."""
    nodes, ways = [], []
    shapes = [*IN_DEGREES, *geopandas.GeoSeries(list(deleted), crs=CRS).to_crs(4326)]
    for number, shape in enumerate(shapes):
        places = [f'lat="{y}" lon="{x}"' for x, y in shape.exterior.coords]
        nodes += [f'<node id="{10 * number + n}" {place}/>' for n, place in enumerate(places[:4])]
        refs = (f'<nd ref="{10 * number + n % 4}" {p * inline}/>' for n, p in enumerate(places))
        action = 'action="delete"' * (number >= len(HOUSES))
        ways.append(f'<way id="{number}" {action}>{"".join(refs)}<tag k="building" v="yes"/></way>')
    return f'<?xml version="1.0"?>\n<osm>{"".join(ways + nodes * (not inline))}{tail}</osm>'


def plain_parquet(column):
    pandas.DataFrame({"geom": column}).to_parquet("a.parquet")
    return "a.parquet"


def in_parts(suffix):
    write_polygons(f"parts/0{suffix}", HOUSES[:7])
    write_polygons(f"parts/1{suffix}", IN_DEGREES[7:], 4326)
    return "parts"


def drawing():
    lines = [shape.exterior for shape in [*HOUSES, *PARCELS]]
    layers = ["A-BLDG"] * len(HOUSES) + ["LOT"] * len(PARCELS)
    return write_polygons("a.dxf", map(shapely.LineString, lines), None, Layer=layers)


FEATURE_LINES = "\n".join(map(json.dumps, IN_DEGREES.to_frame("geometry").iterfeatures()))
FORMS = {
    "gml with label points": lambda: gml(map(with_label, HOUSES)),
    "gml solids": lambda: gml(map(as_solid, HOUSES)),
    "multipatch": multipatch,
    "cityjson": cityjson,
    "osm with ways first": lambda: saved("a.osm", osm()),
    "osm with inline nodes": lambda: saved("a.xml", osm(inline=True)),
    "osm with deletions": lambda: saved("a.osm.bz2", bz2.compress(osm(deleted=SHEDS).encode())),
    "gzipped json lines": lambda: saved("a.csv.gz", gzip.compress(FEATURE_LINES.encode())),
    "csv with a nul": lambda: saved(
        "a.csv", "name,wkt\n" + "".join(f'a\0b,"{house.wkt}"\n' for house in HOUSES)
    ),
    "parquet of wkb": lambda: plain_parquet(IN_DEGREES.to_wkb()),
    "parquet of wkt": lambda: plain_parquet(HOUSES.to_wkt()),
    "folder of parquet": lambda: in_parts(".parquet"),
    "folder of shapefiles": lambda: in_parts(".shp"),
    "drawing": drawing,
}


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_houses_and_is_left_as_it_was(form):
    register = FORMS[form]()
    files = set(Path().rglob("*"))
    result = compared(register)
    assert set(result.to_geodataframe().status) == {"same"}
    assert result.to_geodataframe().confidence.min() > 0.99
    assert result.same == result.inputs[1].features == len(HOUSES)
    assert set(Path().rglob("*")) == files | {Path("c.gpkg")}


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.parquet", "a.geojson", None])
def test_former_buildings_are_left_out_unless_where_names_their_field(name):
    states = ["in use"] * len(HOUSES) + ["Demolished"] * len(SHEDS)
    register = geopandas.GeoDataFrame({"status": states}, geometry=[*HOUSES, *SHEDS], crs=CRS)
    if name is not None:
        register = write_polygons(name, register.geometry, status=states)
    plain = compared(register)
    assert (plain.gone, plain.same, plain.inputs[1].skipped) == (0, 20, {"not standing": 5})
    assert compared(register, where="OGR_GEOM_AREA > 0").gone == 0
    filtered = compared(register, where="status = 'in use'")
    assert (filtered.gone, filtered.same, "status" in said(filtered)) == (0, len(HOUSES), False)
    assert filtered.inputs[1].skipped == {"by the filter": 5}
    former = compared(register, where="OGR_GEOM_AREA > 0 AND status <> 'in use'")
    assert (former.same, former.gone) == (0, 5)
    with pytest.raises(bldgx.InputError, match=r"`where` does not fit.*status"):
        compared(register, where="state = 'in use'")


def test_districts_are_left_out_and_parcels_warned_of():
    district = write_polygons("b.gpkg", [*HOUSES[3:], HOUSES.union_all().envelope.buffer(60)])
    result = compared(district)
    assert (result.new, result.inputs[1].skipped) == (3, {"districts": 1})
    assert compared(district, where="1 = 1").new == 0
    blocks = write_polygons("d.gpkg", HOUSES.scale(6, 6, origin=ORIGIN))
    assert "too large for a building" in said(bldgx.info(blocks))
    assert not bldgx.info(write_polygons("e.gpkg", HOUSES)).warnings


def test_the_field_of_the_ids_is_named_and_must_be_unique():
    numbered = compared(write_polygons("a.gpkg", HOUSES))
    assert (numbered.inputs[1].id_field, "numbers of its features" in said(numbered)) == (
        "fid",
        True,
    )
    frame = geopandas.GeoDataFrame({"OBJECTID": range(40, 60), "ward": "N"}, geometry=HOUSES)
    frame.to_file("b.gpkg", FID="OBJECTID")
    keyed = compared("b.gpkg")
    assert (keyed.inputs[1].id_field, keyed.warnings) == ("OBJECTID", [])
    assert set(keyed.to_geodataframe().register_id) == set(map(str, range(40, 60)))
    assert "95.0% of the ids in the field ward" in said(compared("b.gpkg", id_field="ward"))


def test_a_side_that_ends_far_short_is_warned_of_and_an_area_settles_it():
    town = pandas.concat([HOUSES, HOUSES.translate(400, 0)], ignore_index=True)
    assert "50% of the buildings" in said(compared(HOUSES, town))
    street = pandas.concat([town, HOUSES.translate(800, 0)], ignore_index=True)
    ends = pandas.concat([HOUSES, HOUSES.translate(800, 0)], ignore_index=True)
    assert "count as false" in said(bldgx.evaluate(street, ends))
    assert "count as missed" in said(bldgx.evaluate(ends, street))
    assert not bldgx.evaluate(town, HOUSES, aoi=HOUSES.union_all().envelope).warnings


def test_an_incomplete_download_from_overpass_is_refused():
    register = saved("a.osm", osm(tail="<remark> runtime error: out of memory </remark>"))
    with pytest.raises(bldgx.InputError, match="incomplete, since the server remarked: runtime"):
        compared(register)
    assert compared(register, where="1 = 1").same == len(HOUSES)
    with pytest.raises(bldgx.InputError, match="cut short"):
        compared(saved("b.osm", osm()[:900]))


def test_info_and_the_summary_account_for_every_feature():
    line = shapely.LineString(CORNERS[:2])
    write_polygons("a.gpkg", [*HOUSES, *HOUSES[:3].centroid, line, None], layer="houses")
    write_polygons("a.gpkg", PARCELS, layer="parcels")
    printed = run_json("info", "a.gpkg", "--layer", "houses")
    (account,) = printed["inputs"]
    assert (printed["buildings"], printed["crs"], account["layer"]) == (20, CRS, "houses")
    assert account["skipped"] == {"points": 3, "open lines": 1, "without a geometry": 1}
    assert "which is 20% of them" in printed["warnings"][0]
    shown = run("compare", write_polygons("b.fgb", HOUSES), "a.gpkg", "--layer", "houses").stdout
    assert "before: a.gpkg: 20 polygons; from the layer houses; skipped 3 points" in shown


def test_a_text_column_named_confidence_is_only_text(suburb, suburb_result):
    found = suburb_result.to_geodataframe().assign(confidence="high")
    found.to_file("a.gpkg")
    assert compared("a.gpkg", "a.gpkg").new == 0
    assert os.path.getsize(bldgx.report("a.gpkg", image=suburb).output) > 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"layer": "houses"}, "No input has a layer named houses; give `layer` one of parcels"),
        ({"mask_value": 1}, "no input is one"),
        ({"reading": bldgx.Reading(dsm="a.tif")}, "`dsm` needs NOW to be imagery"),
        ({"reading": bldgx.Reading(crs=CRS)}, "`crs` needs a side that is a raster"),
        ({"outlining": bldgx.Outlining(low=0.3)}, "need a side that is a raster"),
        ({"id_field": "code"}, "has no field code"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(options, words):
    with pytest.raises(bldgx.InputError, match=words):
        compared(write_polygons("a.gpkg", PARCELS, layer="parcels"), **options)
    assert not Path("c.gpkg").exists()
