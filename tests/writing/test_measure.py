"""`measure`, and the formats for drawings and 3D, each read back by another program's reader."""

import zipfile
from pathlib import Path
from xml.etree import ElementTree

import ezdxf
import geopandas
import numpy as np
import pytest
import shapely
import trimesh
from rasterio.features import rasterize

import bldgx
from tests.support import (
    CRS,
    TRANSFORM,
    blurred,
    cut_into_sheets,
    on_map,
    read_buildings,
    red_roofs_picture,
    run_json,
    write_raster,
)

COURT = shapely.box(20, 20, 100, 90) - shapely.box(45, 45, 70, 65)
SHAPES = [
    on_map(shape)
    for shape in (COURT, shapely.box(130, 30, 170, 60), shapely.box(130, 100, 160, 140))
]
HEIGHTS = [9.0, 4.5, 0.5]
NAMES = ["Rue <b>&\n0\nEOF", "Süd", None]
KML = "{http://www.opengis.net/kml/2.2}"


@pytest.fixture
def drawn():
    above = rasterize(
        zip(SHAPES, HEIGHTS, strict=True), (200, 200), transform=TRANSFORM, dtype="float32"
    )
    write_raster("ndsm.tif", above)
    write_raster("dsm.tif", above + 300)
    write_raster("dtm.tif", above * 0 + 300)
    return geopandas.GeoDataFrame({"name": NAMES}, geometry=SHAPES, crs=CRS).to_crs(4326)


def measured(drawn, output, **options):
    return bldgx.measure(
        drawn, output, reading=bldgx.Reading(dsm="dsm.tif", dtm="dtm.tif"), **options
    ).output


def test_fields_and_heights_are_added_and_the_user_s_own_are_kept(drawn):
    drawn.assign(Height_m=["tall", "low", None]).to_file("drawn.gpkg")
    result = run_json("measure", "drawn.gpkg", "--ndsm", "ndsm.tif", "--min-height", 2)
    after = geopandas.read_file(result["output"])
    assert (result["buildings"], result["too_low"]) == (2, 1)
    assert after.geometry.to_wkb().equals(drawn.geometry[:2].to_wkb())
    assert after.bldgx_height_m.tolist() == HEIGHTS[:2] and after.Height_m.tolist() == [
        "tall",
        "low",
    ]
    assert "bldgx writes to bldgx_height_m" in result["warnings"][-1]
    assert after.area_m2.tolist() == pytest.approx(
        [shape.area / 0.9996**2 for shape in SHAPES[:2]], rel=1e-4
    )
    assert after.orientation_deg.tolist() == [90, 90]
    again = bldgx.measure(result["output"], "again.gpkg", reading=bldgx.Reading(ndsm="ndsm.tif"))
    assert again.to_geodataframe().equals(after)


def test_squaring_keeps_shared_walls_and_leaves_square_outlines_alone():
    random = np.random.default_rng(0)
    row = geopandas.GeoSeries(
        [shapely.box(10 * n, 0, 10 * n + 10, 12) for n in range(3)]
    ).segmentize(1)
    noise = random.normal(0, 0.12, (31, 13, 2))
    rough = row.transform(lambda xy: xy + noise[*xy.round().astype(int).T]).rotate(25, (0, 0))
    layer = geopandas.GeoSeries([*rough, shapely.box(60, 0, 70.123, 9)], crs=CRS).translate(
        5e5, 5e6
    )
    result = bldgx.measure(layer, outline="regular")
    after = result.to_geodataframe().geometry
    assert result.squared == 3 and after[3].equals_exact(layer[3], 0)
    assert after.area[:3].tolist() == pytest.approx([120] * 3, rel=0.04)
    assert (after.area / after.minimum_rotated_rectangle().area).min() > 0.999
    assert after.union_all().area == pytest.approx(after.area.sum())
    assert len(after.buffer(1e-6).union_all().geoms) == 2


def test_dxf_has_closed_outlines_in_metres_with_their_heights(drawn):
    drawing = ezdxf.readfile(measured(drawn, "b.dxf"))
    lines = list(drawing.modelspace())
    assert not drawing.audit().has_errors
    assert [line.dxf.layer for line in lines] == [
        "BUILDINGS",
        "COURTYARDS",
        "BUILDINGS",
        "BUILDINGS",
    ]
    assert (lines[2].is_closed, lines[2].dxf.thickness, lines[2].dxf.elevation.z) == (
        True,
        4.5,
        300,
    )
    assert (
        shapely.Polygon([point.vec2 for point in lines[2].points()]).hausdorff_distance(SHAPES[1])
        < 1e-3
    )
    assert "UTM_Zone_33N" in Path("b.prj").read_text()
    assert len(geopandas.read_file("b.dxf")) == 4


def test_kml_is_extruded_and_keeps_text_as_text(drawn):
    with zipfile.ZipFile(measured(drawn, "b.kmz")) as archive:
        assert archive.read("doc.kml") == measured(drawn, "b.kml").read_bytes()
    root = ElementTree.parse("b.kml").getroot()
    assert root.findtext(f".//{KML}SimpleData[@name='name']") == NAMES[0]
    assert [element.text for element in root.iter(f"{KML}extrude")] == ["1"] * 3
    assert "fields/name" not in root.findtext(f".//{KML}BalloonStyle/{KML}text")
    read = geopandas.read_file("b.kml").to_crs(CRS)
    assert read.hausdorff_distance(geopandas.GeoSeries(SHAPES, crs=CRS)).max() < 1e-3
    assert [shape.exterior.coords[0][2] for shape in read.geometry] == HEIGHTS


def test_glb_holds_closed_blocks_around_a_local_origin(drawn):
    scene = trimesh.load(measured(drawn, "b.glb"))
    (mesh,) = scene.geometry.values()
    mesh.merge_vertices(merge_norm=True)
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert mesh.volume == pytest.approx(np.dot(shapely.area(SHAPES), HEIGHTS), rel=1e-4)
    assert mesh.bounds[:, 1].tolist() == [0, 9] and np.abs(mesh.bounds).max() < 30
    # The largest block is in the north-west, and glTF's z axis points south.
    assert (mesh.vertices[mesh.vertices[:, 1] == 9].mean(axis=0)[[0, 2]] < 0).all()
    with pytest.raises(bldgx.InputError, match="needs heights"):
        bldgx.measure(drawn, "flat.glb")


def test_anyone_s_multipolygons_become_cityjson(drawn):
    joined = geopandas.GeoDataFrame(
        {"id": [7], "built": [np.datetime64("1999-01-01")]}, geometry=[drawn.union_all()], crs=4326
    )
    assert bldgx.info(measured(joined, "b.city.json")).buildings == 3


def test_predict_names_each_sheet_and_its_date_and_leaves_out_low_buildings(drawn, red_roofs):
    pixels = red_roofs_picture(
        blurred([COURT, shapely.box(130, 30, 170, 60), shapely.box(130, 100, 160, 140)], (200, 200))
    )
    cut_into_sheets(
        pixels, "sheets", 110, edit=lambda file: file.update_tags(ACQUISITION_DATE="20250514T10")
    )
    options = {"model": "fast", "overwrite": True, "outlining": bldgx.Outlining(min_height=2)}
    result = bldgx.predict("sheets", "a.gpkg", reading=bldgx.Reading(ndsm="ndsm.tif"), **options)
    found = read_buildings(result).sort_values("height_m")
    assert (result.too_low, found.source.tolist()) == (1, ["0000-0110.tif", "0000-0000.tif"])
    assert set(found.image_date) == {"2025-05-14"}
    dated = bldgx.predict("sheets", "b.gpkg", model="fast", reading=bldgx.Reading(date="2026"))
    assert set(read_buildings(dated).image_date) == {"2026"}
    with pytest.raises(bldgx.InputError, match="needs heights"):
        bldgx.predict("sheets", "a.gpkg", **options)


def test_buildings_in_an_image_s_own_pixels_keep_their_size(red_roofs):
    write_raster("a.png", red_roofs_picture(blurred([COURT], (200, 200))), None, None, "PNG")
    found = bldgx.predict("a.png", model="fast")
    assert bldgx.measure(found.output).area_m2 == pytest.approx(found.area_m2, abs=0.1)
    counted = bldgx.count(found.output, "grid.gpkg", grid=30)
    assert counted.area_m2 == pytest.approx(found.area_m2, abs=0.1)
    assert (counted.to_geodataframe().crs, counted.to_geodataframe().area[0]) == (None, 100**2)
    assert bldgx.sample(found.output, image="a.png", size=30).all_cells == 4


def test_what_a_shapefile_cannot_hold_is_named(drawn):
    (warning,) = bldgx.measure(drawn.assign(building_height=1, note="x" * 300), "a.shp").warnings
    assert "building_height becomes building_h" in warning and "texts in note are cut" in warning


def test_a_polygon_is_squared_the_same_whatever_else_the_layer_holds():
    random, shapes = np.random.default_rng(0), []
    for place in range(12):
        width = 8 + place
        pair = shapely.box([0, width], 0, [width, 2 * width], 9)[: 1 + place % 2]
        for shape in shapely.segmentize(pair, 4):
            corners = shapely.get_coordinates(shape)[:-1] + np.array([500_000 + 60 * place, 5e6])
            shapes.append((place, shapely.Polygon(random.normal(corners, 0.1))))
    layer = geopandas.GeoDataFrame(shapes, columns=["place", "geometry"], crs=CRS)
    result = bldgx.measure(layer, outline="regular")
    assert result.squared == len(layer)
    together = geopandas.read_file(result.output).to_wkb()
    for place in (0, 5, 10, 11):
        alone = bldgx.measure(layer[layer.place == place], f"{place}.gpkg", outline="regular")
        outlines = geopandas.read_file(alone.output).to_wkb().geometry
        assert list(outlines) == list(together.geometry[together.place == place])


def test_polygons_that_overlap_each_get_the_heights_of_all_their_ground(drawn):
    # The second is a roof, which covers three eighths of the first.
    shapes = [on_map(shapely.box(155, 30, 195, 60)), SHAPES[1]]
    after = geopandas.read_file(
        measured(geopandas.GeoDataFrame(geometry=shapes, crs=CRS), "a.gpkg")
    )
    assert after.height_m.tolist() == [0, 4.5]
    assert (after.volume_m3 / after.area_m2).tolist() == pytest.approx([4.5 * 3 / 8, 4.5], abs=0.01)
