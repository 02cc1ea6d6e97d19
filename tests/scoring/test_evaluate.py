import json
import math
import shutil
import subprocess
from dataclasses import asdict
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

import bldgx
from tests.support import (
    CRS,
    DATA,
    TRANSFORM,
    needs_data,
    on_map,
    run_json,
    write_polygons,
    write_raster,
)

# In pixels: one exact match, one at IoU 0.6, one miss, one false alarm.
TRUTH = [shapely.box(10, 10, 30, 30), shapely.box(40, 10, 60, 30), shapely.box(70, 10, 80, 20)]
PREDICTED = [TRUTH[0], shapely.box(45, 10, 65, 30), shapely.box(10, 40, 30, 50)]


def polygons(name, shapes, crs=CRS, **options):
    placed = geopandas.GeoSeries([shape and on_map(shape) for shape in shapes], crs=CRS).to_crs(crs)
    return write_polygons(name, placed, crs, **options)


def mask(shapes):
    return rasterize(shapes, (60, 100)).astype("uint8")


def counts(result):
    return result.instances.tp, result.instances.fp, result.instances.fn


def resaved(encoding):
    path = Path(polygons("t.geojson", TRUTH, "EPSG:4326"))
    Path("T.GeoJSON").write_text(path.read_text(), encoding=encoding, newline="\r\n")
    return "T.GeoJSON"


def layered():
    polygons("t.gpkg", PREDICTED, layer="roads")
    return polygons("t.gpkg", TRUTH, layer="buildings")


TRUTHS = {
    "geopackage": lambda: polygons("t.gpkg", TRUTH),
    "layers": layered,
    "shapefile in another CRS": lambda: polygons("t.shp", TRUTH, "EPSG:3857"),
    "geoparquet": lambda: polygons("t.parquet", TRUTH, "EPSG:4326"),
    "byte-order mark": lambda: resaved("utf-8-sig"),
    "utf-16": lambda: resaved("utf-16"),
    "0/1": lambda: write_raster("t.tif", mask(TRUTH)),
    "0/255": lambda: write_raster("t.tif", mask(TRUTH) * 255, nodata=0),
    "rgb": lambda: write_raster("t.tif", np.multiply.outer(np.uint8([0, 128, 255]), mask(TRUTH))),
    "jpeg": lambda: write_raster("t.tif", mask(TRUTH) * 255, compress="jpeg"),
    "numbers": lambda: write_raster(
        "t.tif", rasterize(zip(TRUTH, (1, 300, 70000), strict=True), (60, 100), dtype="int32")
    ),
    "finer mask": lambda: write_raster(
        "t.tif", mask(TRUTH).repeat(2, 0).repeat(2, 1), TRANSFORM @ Affine.scale(0.5)
    ),
}


@pytest.mark.parametrize("as_mask", [False, True])
@pytest.mark.parametrize("kind", TRUTHS)
def test_every_kind_of_side_gives_the_same_scores(kind, as_mask):
    predicted = write_raster("p.tif", mask(PREDICTED)) if as_mask else polygons("p.gpkg", PREDICTED)
    result = bldgx.evaluate(predicted, TRUTHS[kind](), instance_f1=True)
    assert counts(result) == (2, 1, 1)
    scores = result.pixels
    assert (scores.iou, scores.precision, scores.recall) == pytest.approx(
        (7 / 12, 0.7, 7 / 9), abs=1e-4
    )


def test_scores_worked_out_by_hand():
    said = run_json(
        "evaluate",
        polygons("p.gpkg", PREDICTED),
        write_raster("t.tif", mask(TRUTH)),
        "--instance-f1",
    )
    tp, fp, fn, tn = 700, 300, 200, 4800
    chance = (1000 * 900 + 5000 * 5100) / 6000**2
    assert said["pixels"]["f1"] == pytest.approx(2 * tp / (2 * tp + fp + fn))
    assert said["pixels"]["miou"] == pytest.approx((7 / 12 + tn / (tn + fp + fn)) / 2)
    assert said["pixels"]["accuracy"] == pytest.approx(5500 / 6000)
    assert said["pixels"]["kappa"] == pytest.approx((5500 / 6000 - chance) / (1 - chance))
    assert said["instances"]["f1"] == pytest.approx(2 / 3)
    assert [size["fn"] for size in said["instances"]["by_size"].values()] == [1, 0, 0, 0]


def test_outline_scores_worked_out_by_hand():
    square = shapely.box(0, 0, 10, 10)
    local = lambda name, shape: write_polygons(name, [shape], crs="+proj=aeqd +datum=WGS84")  # noqa: E731
    shifted = bldgx.evaluate(
        local("p.gpkg", shapely.box(0.5, 0, 10.5, 10)), local("t.gpkg", square), instance_f1=True
    )
    assert shifted.instances.polis_m == pytest.approx(0.25)
    assert shifted.pixels.boundary_iou == pytest.approx(27 / 45)
    notched = (square - shapely.box(8, 8, 11, 11)).segmentize(1)
    assert bldgx.evaluate(
        local("n.gpkg", notched), "t.gpkg", instance_f1=True
    ).instances.n_ratio == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"iou": 0.6}, (1, 2, 2)), ({"iou": 0.59}, (2, 1, 1)), ({"min_area": 20}, (2, 0, 0))],
)
def test_thresholds(options, expected):
    result = bldgx.evaluate(
        polygons("p.gpkg", PREDICTED), polygons("t.gpkg", TRUTH), instance_f1=True, **options
    )
    assert counts(result) == expected


def test_only_the_area_of_interest_counts():
    area = polygons("aoi.geojson", [shapely.box(0, 0, 35, 35)], "EPSG:4326")
    for truth in (polygons("t.gpkg", TRUTH), write_raster("t.tif", mask(TRUTH))):
        result = bldgx.evaluate(polygons("p.gpkg", PREDICTED), truth, instance_f1=True, aoi=area)
        assert (counts(result), result.pixels.iou) == ((1, 0, 0), pytest.approx(1))


def test_a_building_is_matched_once_and_touching_ones_stay_apart():
    twins = [shapely.box(10, 10, 30, 30), shapely.box(30, 10, 50, 30)]
    result = bldgx.evaluate(
        polygons("p.gpkg", twins[:1] * 2), polygons("t.gpkg", twins), instance_f1=True
    )
    assert (counts(result), result.pixels.iou) == ((1, 1, 1), pytest.approx(0.5))


@pytest.mark.parametrize("spelling", ['"feature"', '"Featuer"', "null"])
def test_a_feature_with_a_misspelt_type_is_not_lost(spelling):
    path = Path(write_polygons("a.geojson", [on_map(shapely.box(0, 0, 30, 30))]))
    Path("b.geojson").write_text(path.read_text().replace('"Feature"', spelling))
    assert bldgx.evaluate(path, "b.geojson", instance_f1=True).instances.tp == 1


@pytest.mark.parametrize("found", ["found", "found/a.gpkg"])
def test_a_datasets_polygons_count_only_within_their_image(found):
    write_raster("set/images/a.tif", np.full((3, 100, 100), 90, "uint8"))
    cut, beyond = shapely.box(80, 20, 140, 50), shapely.box(120, 70, 150, 90)
    write_polygons("set/labels/a.gpkg", [on_map(cut), on_map(beyond)])
    write_polygons("found/a.gpkg", [on_map(shapely.box(80, 20, 100, 50))])
    result = bldgx.evaluate(found, "set", instance_f1=True)
    assert (result.instances.f1, result.pixels.iou) == pytest.approx((1, 1))


def test_broken_features_are_repaired_or_skipped():
    bow_tie = shapely.Polygon([(0, 0), (20, 20), (20, 0), (0, 20)])
    good = [shapely.force_3d(TRUTH[1], 7), shapely.MultiPolygon(PREDICTED[2:] + TRUTH[2:])]
    junk = [shapely.Point(1, 1), shapely.LineString([(0, 0), (5, 5)]), None]
    result = bldgx.evaluate(
        polygons("p.gpkg", [*good, shapely.make_valid(bow_tie)]),
        polygons("t.gpkg", [*good, bow_tie, *junk]),
        instance_f1=True,
    )
    assert counts(result) == (3, 0, 0)
    assert "50% of them: 1 point, 1 open line, 1 without a geometry" in result.warnings[0]


@pytest.mark.parametrize(
    ("predicted", "truth", "score"), [([], TRUTH, 0), (TRUTH, [], 0), ([], [], 1)]
)
def test_empty_sides_have_defined_scores(predicted, truth, score):
    result = bldgx.evaluate(
        polygons("p.gpkg", predicted), polygons("t.gpkg", truth), instance_f1=True
    )
    assert result.pixels.iou == result.instances.f1 == score
    assert all(map(math.isfinite, asdict(result.pixels).values()))
    json.dumps(asdict(result), allow_nan=False)


def test_matches_lists_each_building():
    bldgx.evaluate(polygons("p.gpkg", PREDICTED), polygons("t.gpkg", TRUTH), matches="m.gpkg")
    assert sorted(geopandas.read_file("m.gpkg", layer="matches").status) == [
        "false",
        "matched",
        "matched",
        "missed",
    ]


def test_folders_pair_by_stem_and_name_what_is_missing():
    for stem in "ab":
        polygons(f"p/{stem}_buildings.gpkg", PREDICTED)
        write_raster(f"t/{stem.upper()}.TIF", mask(TRUTH))
    assert counts(bldgx.evaluate("p", "t", instance_f1=True)) == (4, 2, 2)
    write_raster("t/c.tif", mask(TRUTH))
    with pytest.raises(bldgx.InputError, match=r"no file for c\.tif"):
        bldgx.evaluate("p", "t")


def test_refusals():
    with pytest.raises(bldgx.InputError, match="do not overlap"):
        bldgx.evaluate(
            polygons("p.gpkg", PREDICTED), write_raster("t.tif", mask(TRUTH), crs="EPSG:32634")
        )
    for layer in ("houses", "sheds"):
        polygons("two.gpkg", TRUTH, layer=layer)
    with pytest.raises(bldgx.InputError, match="`layer`"):
        bldgx.evaluate("p.gpkg", "two.gpkg")
    assert bldgx.evaluate("p.gpkg", "two.gpkg", layer="sheds").pixels.iou > 0.5


def test_a_building_across_the_blocks_of_a_mask_is_one():
    pixels = np.zeros((40, 4200), "uint8")
    pixels[10:30, 100:4150] = 1
    path = write_raster("t.tif", pixels)
    assert counts(bldgx.evaluate(path, path, instance_f1=True)) == (1, 0, 0)


@needs_data
@pytest.mark.parametrize(
    ("predicted", "truth", "expected"),
    [
        ("solaris/pred.geojson", "solaris/truth.geojson", (8, 20, 20)),
        ("vegas/pred/img3457.gpkg", "vegas/truth/img3457.gpkg", (28, 2, 6)),
        ("vegas/pred/img5979.gpkg", "vegas/truth/img5979.gpkg", (7, 0, 1)),
        ("vegas/pred", "vegas/truth", (35, 2, 7)),
    ],
)
def test_the_counts_that_solaris_publishes(predicted, truth, expected):
    scoring = DATA.parent / "scoring"
    assert (
        counts(bldgx.evaluate(scoring / predicted, scoring / truth, instance_f1=True)) == expected
    )


@pytest.mark.skipif(not shutil.which("ogr2ogr"), reason="needs gdal-bin")
def test_curved_outlines_are_read_as_polygons():
    Path("tank.csv").write_text('WKT,name\n"CURVEPOLYGON(CIRCULARSTRING(0 0, 20 0, 0 0))",tank\n')
    subprocess.run(["ogr2ogr", "-a_srs", CRS, "tank.gpkg", "tank.csv"], check=True)
    circle = write_polygons("circle.gpkg", [shapely.Point(10, 0).buffer(10)])
    assert bldgx.evaluate(circle, "tank.gpkg").pixels.iou > 0.99


def test_merge_splits_counts_the_buildings_in_one_patch_of_a_mask_as_one():
    terrace = [shapely.box(x, 10, x + 10, 30) for x in (10, 20, 30)]
    mostly_outside = shapely.box(36, 28, 46, 48)
    found = polygons("p.gpkg", [*terrace, mostly_outside])
    block = [shapely.box(10, 10, 40, 30)]
    patch, drawn = write_raster("t.tif", mask(block)), polygons("t.gpkg", block)
    assert counts(bldgx.evaluate(found, patch, instance_f1=True)) == (0, 4, 1)
    assert counts(bldgx.evaluate(found, patch, matches="m.gpkg", merge_splits=True)) == (1, 1, 0)
    walled = bldgx.evaluate(found, drawn, instance_f1=True, merge_splits=True)
    assert counts(walled) == (0, 4, 1)
    assert "--merge-splits" in walled.warnings[0]
    nothing = bldgx.evaluate(polygons("e.gpkg", []), patch, instance_f1=True, merge_splits=True)
    assert counts(nothing) == (0, 0, 1)


def test_a_side_that_covers_only_a_part_is_refused_until_the_area_is_given():
    street = [on_map(shapely.box(100 * n, 0, 100 * n + 40, 40)) for n in range(30)]
    whole, part = write_polygons("whole.gpkg", street), write_polygons("part.gpkg", street[:10])
    area = on_map(shapely.box(-10, -10, 980, 50))
    for sides in ((whole, part), (part, whole)):
        with pytest.raises(bldgx.InputError, match=r"of whole.gpkg lie far outside.*`aoi`"):
            bldgx.evaluate(*sides)
        assert bldgx.evaluate(*sides, aoi=area).pixels.iou == pytest.approx(1)
