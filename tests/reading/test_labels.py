"""Truth in every form gives the same buildings to evaluate and to vectorize."""

import shutil
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from rasterio.features import rasterize

import bldgx
from tests.support import CRS, ORIGIN, on_map, write_raster

HOUSES = [shapely.box(x, y, x + 18, y + 14) for x in range(8, 110, 28) for y in range(8, 90, 26)]
PLACED = geopandas.GeoSeries(list(map(on_map, HOUSES)), crs=CRS)
NUMBERS = rasterize(zip(HOUSES, range(1, 17), strict=True), (110, 120), dtype="uint8")
ROOF = NUMBERS > 0


def mask(roof, ground, dtype="uint8", name="t.tif", **options):
    roof, ground = (np.array(value, dtype).reshape(-1, 1, 1) for value in (roof, ground))
    return write_raster(name, np.where(ROOF, roof, ground), **options)


def with_collar(roof, ground):
    pixels = np.pad(np.where(ROOF, roof, ground), ((0, 200), (0, 0)), constant_values=9)
    return write_raster("t.tif", pixels.astype("uint8"), nodata=9)


MASKS = {
    "background is nodata": lambda: mask(1, 255, nodata=255),
    "background is NaN": lambda: mask(1, np.nan, "float32"),
    "numbers on nodata": lambda: write_raster(
        "t.tif", np.where(ROOF, NUMBERS, np.int16(-1)), nodata=-1
    ),
    "buildings are nodata": lambda: mask(255, 0, nodata=255),
    "classes 1 and 2": lambda: mask(2, 1),
    "classes 2 and 1": lambda: mask(1, 2),
    "classes in a collar": lambda: with_collar(2, 1),
    "a few stray pixels": lambda: write_raster(
        "t.tif", ROOF * np.where(np.eye(110, 120, 7) * (NUMBERS == 1), 254, 255).astype("uint8")
    ),
    "0/100": lambda: mask(100, 0),
    "0/128": lambda: mask(128, 0),
    "red on white": lambda: mask((255, 0, 0), (255, 255, 255)),
    "black on white": lambda: mask((0, 0, 0), (255, 255, 255)),
    "yellow on purple": lambda: mask((253, 231, 37), (68, 1, 84)),
    "blue on black": lambda: mask((0, 0, 255), (0, 0, 0)),
    "black on clear": lambda: mask((0, 0, 0, 255), (0, 0, 0, 0)),
    "green on white as JPEG": lambda: mask((0, 160, 0), (255, 255, 255), compress="jpeg"),
    "palette": lambda: mask(
        0, 1, edit=lambda f: f.write_colormap(1, {0: (200, 0, 0), 1: (255,) * 3})
    ),
    "softmax": lambda: mask((0.05, 0.95), (0.95, 0.05), "float32"),
    "softmax, buildings first": lambda: mask((0.95, 0.05), (0.05, 0.95), "float32"),
    "softmax of three": lambda: mask((0.02, 0.95, 0.03), (0.9, 0.05, 0.05), "float32"),
    "numbers as bytes": lambda: write_raster("t.tif", NUMBERS),
    "large numbers": lambda: write_raster("t.tif", NUMBERS.astype("uint32") * 70001),
    "numbers as floats": lambda: write_raster("t.tif", NUMBERS.astype("float32")),
    "an unknown suffix": lambda: mask(1, 0, name="t.labels"),
}


def assert_is_the_truth(truth, predicted=PLACED):
    result = bldgx.evaluate(predicted, truth, instance_f1=True)
    assert (result.instances.tp, result.instances.f1) == (len(HOUSES), 1)
    assert result.pixels.iou > 0.97
    return result


@pytest.mark.parametrize("kind", MASKS)
def test_every_mask_is_scored_and_vectorized_alike(kind):
    path = MASKS[kind]()
    assert_is_the_truth(path)
    assert_is_the_truth(PLACED, bldgx.vectorize(path).to_geodataframe())


def test_a_guess_about_the_background_is_said():
    assert "nodata" in assert_is_the_truth(mask(1, 255, nodata=255)).warnings[0]
    assert "background" in bldgx.vectorize(mask(2, 1)).warnings[0]
    assert not bldgx.vectorize(mask(1, 0), overwrite=True).warnings


def test_numbered_buildings_that_touch_stay_apart():
    row = np.pad(np.arange(1, 4, dtype="uint16").repeat(20)[None].repeat(30, 0), 10)
    assert bldgx.vectorize(write_raster("t.tif", row)).buildings == 3


def land_cover(values=(0, 1, 2, 3), dtype="uint8"):
    """The values are those of the ground, the houses, a road and a pond."""
    classes = ROOF.astype(int)
    classes[24:32], classes[102:108, 30:60] = 2, 3
    pixels = np.array(values, dtype)[classes]
    return np.moveaxis(pixels, 2, 0) if pixels.ndim == 3 else pixels


def speckled():
    chance = np.random.default_rng(0)
    is_noise = (chance.random(ROOF.shape) < 0.1) & ~ROOF
    return np.where(is_noise, chance.integers(2, 6, ROOF.shape, "uint8"), land_cover())


COLOURS = [(0, 0, 0), (255, 0, 0), (250, 250, 250), (0, 0, 255)]
CLASSES = {
    "from 0": (land_cover, {}, 1),
    "without 0": (lambda: land_cover((10, 50, 60, 80)), {}, 50),
    "as greys": (lambda: land_cover((0, 255, 170, 85)), {}, 255),
    "as floats": (lambda: land_cover(dtype="float32"), {}, 1),
    "with a value to ignore": (lambda: land_cover((0, 1, 255, 255)), {}, 1),
    "speckled": (speckled, {}, 1),
    "in colour": (lambda: land_cover(COLOURS), {}, COLOURS[1]),
    "in JPEG": (lambda: land_cover(COLOURS), {"compress": "jpeg", "jpeg_quality": 95}, COLOURS[1]),
    "in bands": (lambda: land_cover(np.eye(4)[[0, 2, 1, 3]], "float32"), {}, 3),
    "inverted": (lambda: land_cover((255, 0, 255, 255)), {}, 0),
}


@pytest.mark.parametrize("kind", CLASSES)
def test_a_map_of_classes_is_refused_until_the_buildings_are_named(kind):
    pixels, options, value = CLASSES[kind]
    path = write_raster("classes.tif", pixels(), **options)
    image = write_raster("a.tif", land_cover(COLOURS))
    for command in (
        lambda: bldgx.vectorize(path),
        lambda: bldgx.evaluate(PLACED, path),
        lambda: bldgx.compare(PLACED, path, "c.gpkg", before_is="mask"),
        lambda: bldgx.train(image, "m.safetensors", labels=path, start="fast"),
    ):
        with pytest.raises(bldgx.InputError, match="`mask_value`"):
            command()
    assert_is_the_truth(PLACED, bldgx.vectorize(path, mask_value=value).to_geodataframe())


def test_a_class_outside_the_sample_is_refused_too():
    pixels = np.tile(ROOF, (4, 60)).astype("uint8")
    pixels[-10:, 600:700] = 2
    with pytest.raises(bldgx.InputError, match=r"several classes \(0; 1; 2\)"):
        bldgx.vectorize(write_raster("t.tif", pixels), "out.gpkg")
    assert not Path("out.gpkg").exists()


def test_numbers_that_start_again_in_each_part_of_a_mosaic_are_not_classes():
    mosaic = write_raster("t.tif", np.tile(NUMBERS, (2, 2)))
    assert bldgx.vectorize(mosaic).buildings == 4 * len(HOUSES)


def test_a_mask_value_is_for_the_side_that_has_it():
    sides = mask(255, 0), write_raster("classes.tif", land_cover((1, 6, 2, 3)))
    for predicted, truth in (sides, sides[::-1]):
        assert bldgx.evaluate(predicted, truth, mask_value=6).pixels.iou == 1


def test_a_mask_with_no_data_gives_no_score():
    with pytest.raises(bldgx.InputError, match="nodata"):
        bldgx.evaluate(PLACED, mask(7, 7, nodata=7))


def saved(name, shapes=PLACED, **options):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    shapes.to_file(name, **options)
    return name


def without_prj(shapes):
    saved("t.shp", shapes)
    Path("t.prj").unlink()
    return "t.shp"


def swapped(shapes):
    return shapes.transform(lambda xy: xy[:, ::-1])


def zipped(inner, name, **options):
    saved(f"in/{inner}", PLACED.to_crs(4326), **options)
    return Path(shutil.make_archive("t", "zip", "in")).rename(name)


def misdeclared():
    saved("t.shp", PLACED.to_frame("geometry").assign(name="Église"), encoding="latin1")
    Path("t.cpg").write_text("UTF-8")
    return "t.shp"


def as_csv(column):
    PLACED.to_crs(4326).to_wkt(rounding_precision=9).rename(column).to_csv("t.csv")
    return "t.csv"


VECTORS = {
    "no .prj, in degrees": lambda: without_prj(PLACED.to_crs(4326)),
    "no .prj, in the same CRS": lambda: without_prj(PLACED),
    "latitude first": lambda: saved("t.geojson", swapped(PLACED.to_crs(4326))),
    "closed lines": lambda: saved("t.gpkg", PLACED.boundary),
    "a drawing": lambda: saved("t.dxf", PLACED.boundary),
    "dissolved": lambda: saved("t.gpkg", geopandas.GeoSeries([PLACED.union_all()], crs=CRS)),
    "zipped in a folder": lambda: zipped("deep/er/t.shp", "t.zip"),
    "zipped geodatabase": lambda: zipped("t.gdb", "t.zip", driver="OpenFileGDB"),
    "kmz": lambda: zipped("doc.kml", "t.kmz", driver="KML"),
    "wrong encoding": misdeclared,
    "csv": lambda: as_csv("geometry"),
    "csv of WKT": lambda: as_csv("WKT"),
    "geodatabase": lambda: saved("t.gdb", driver="OpenFileGDB"),
    "mapinfo": lambda: saved("t.tab", driver="MapInfo File"),
    "another suffix": lambda: Path(saved("t.geojson")).rename("t.data"),
    "a shapely geometry": PLACED.union_all,
}


@pytest.mark.parametrize("kind", VECTORS)
def test_every_vector_file_is_the_truth_or_a_prediction(kind):
    source = VECTORS[kind]()
    assert_is_the_truth(source)
    assert_is_the_truth(PLACED, source)
    assert_is_the_truth(mask(1, 0, name="mask.tif"), source)


def test_what_cannot_be_placed_or_has_no_outline_is_refused():
    with pytest.raises(bldgx.InputError, match=r"no usable CRS.*\.prj"):
        bldgx.evaluate(PLACED, without_prj(PLACED.to_crs(3035)))
    with pytest.raises(bldgx.InputError, match="no polygon"):
        bldgx.evaluate(PLACED.iloc[:0], PLACED.centroid)


@pytest.mark.parametrize("south", [0, 1])
def test_geojson_is_cut_at_the_antimeridian(south):
    crs = 32660 + 100 * south
    centre = geopandas.GeoSeries([shapely.Point(180, 17 - 34 * south)], crs=4326).to_crs(crs)[0]
    path = mask(1, 0, transform=Affine(0.3, 0, centre.x - 14, 0, -0.3, centre.y), crs=crs)
    parts = bldgx.vectorize(path, "out.geojson").to_geodataframe().explode().bounds
    assert len(parts) > len(HOUSES)
    assert (parts.maxx - parts.minx).max() < 0.001
    assert_is_the_truth("out.geojson", bldgx.vectorize(path).output)


BOXES = st.lists(st.tuples(*[st.floats(0, 9)] * 2, *[st.floats(6, 15)] * 2), min_size=1, max_size=9)
SYSTEMS = st.sampled_from(
    [32633, 32634, 4326, 3857, 3035, 4258, "+proj=utm +zone=33 +units=ft +datum=WGS84"]
)


@settings(max_examples=40)
@given(first=BOXES, second=BOXES, systems=st.tuples(SYSTEMS, SYSTEMS))
def test_scores_agree_with_plain_shapely_in_any_two_crss(first, second, systems):
    sides = [
        [shapely.box(30 * n + x, y, 30 * n + x + w, y + h) for n, (x, y, w, h) in enumerate(boxes)]
        for boxes in (first, second)
    ]
    ious = [(a & b).area / (a | b).area for a, b in zip(*sides, strict=False)]
    assume(all(abs(iou - 0.5) > 1e-3 for iou in ious))
    a, b = map(shapely.union_all, sides)
    placed = (geopandas.GeoSeries(side, crs=CRS).translate(*ORIGIN) for side in sides)
    result = bldgx.evaluate(*map(geopandas.GeoSeries.to_crs, placed, systems), instance_f1=True)
    assert result.pixels.iou == pytest.approx((a & b).area / (a | b).area, abs=1e-4)
    matched = sum(iou > 0.5 for iou in ious)
    assert result.instances.f1 == pytest.approx(2 * matched / (len(first) + len(second)))


def test_a_numbered_building_that_the_border_cuts_to_pieces_is_no_class():
    pixels = np.zeros((60, 90), "uint8")
    pixels[:20, 10:20] = pixels[:20, 30:40] = pixels[:20, 50:60] = 1
    pixels[35:50, 20:50] = 2
    assert bldgx.vectorize(write_raster("t.tif", pixels)).buildings == 4
