"""Rasters and datasets as they are delivered: what each is taken for, and what is said of it."""

import json
import os
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.features import rasterize

import bldgx
from bldgx.reading.kinds import read_side
from bldgx.reading.labelled.datasets import find_pairs
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from tests.support import (
    TRANSFORM,
    blurred,
    on_map,
    red_roofs_picture,
    run,
    size_limit,
    write_polygons,
    write_raster,
)

SHAPE = (240, 320)
HOUSES = [shapely.box(x, y, x + 40, y + 25) for x in range(12, 270, 75) for y in range(20, 200, 70)]
NUMBERS = rasterize(zip(HOUSES, range(1, 13), strict=True), SHAPE, dtype="uint8")
MASK, SOFT = (NUMBERS > 0).astype("uint8"), blurred(HOUSES, SHAPE)
GRAIN = np.random.default_rng(0).integers(0, 12, SHAPE, "uint8")
PHOTO = red_roofs_picture(MASK) + GRAIN


def said(result):
    return " ".join(result.warnings)


def compared(now, **options):
    register = write_polygons("r.gpkg", map(on_map, HOUSES), id=list("abcdefghijkl"))
    return bldgx.compare(now, register, "c.gpkg", overwrite=True, **options)


def coloured(roof, ground):
    return np.where(MASK, np.uint8(roof)[:, None, None], np.uint8(ground)[:, None, None])


RASTERS = {
    "0 and 1": ("mask", MASK, {}),
    "instance numbers": ("mask", NUMBERS.astype("uint16"), {}),
    "red on black": ("mask", coloured((255, 0, 0), (0, 0, 0)), {}),
    "blue on white": ("mask", coloured((0, 70, 160), (255, 255, 255)), {}),
    "white on black in jpeg": (
        "mask",
        coloured((255,) * 3, (0,) * 3),
        {"compress": "jpeg"},
    ),
    "uint8 probabilities": ("probabilities", (SOFT * 243 + GRAIN).astype("uint8"), {}),
    "floats under 0.9": ("probabilities", SOFT * 0.85, {}),
    "softmax": ("probabilities", np.stack([1 - SOFT, SOFT]), {}),
    "colour photo": ("imagery", PHOTO, {}),
    "grey photo": ("imagery", PHOTO[0], {}),
    "grey photo as floats": ("imagery", PHOTO[0] / np.float32(255), {}),
    "photo in a wide collar": ("imagery", PHOTO * (np.arange(320) < 70), {}),
}


@pytest.mark.parametrize("name", RASTERS)
def test_the_network_runs_on_photos_and_on_nothing_else(name, red_roofs):
    kind, pixels, options = RASTERS[name]
    result = compared(write_raster("a.tif", pixels, **options), outlining=bldgx.Outlining(high=0.7))
    assert {account.role: account.kind for account in result.inputs}["now"] == kind
    assert bool(red_roofs.tiles) == (kind == "imagery")
    assert result.same == len(HOUSES) or kind == "imagery"


def test_the_user_overrules_what_a_raster_is_taken_for(red_roofs):
    path = write_raster("a.tif", coloured((255, 0, 0), (0, 0, 0)))
    assert "taken as a mask, not as imagery (--now-is)" in said(compared(path))
    assert not compared(path, now_is="mask").warnings
    assert not red_roofs.tiles
    assert compared(path, now_is="imagery").inputs[-1].kind == "imagery"
    assert red_roofs.tiles
    assert "use bldgx vectorize" in said(bldgx.info(path))
    weak = write_raster("b.tif", MASK * 60)
    assert compared(weak, now_is="mask").same == len(HOUSES)
    assert compared(weak, now_is="probabilities").same == 0


def test_mask_value_picks_a_class_or_a_colour():
    classes = np.where(MASK, 6, 1 + np.arange(320) // 110).astype("uint8")
    colours = np.uint8([[0, 0, 0], [9, 200, 9], [250, 250, 0], [0, 0, 200]] * 2)
    colours[6] = 200, 30, 30
    truth = write_polygons("t.gpkg", map(on_map, HOUSES))
    for pixels, value in ((classes, 6), (colours[classes].transpose(2, 0, 1), (200, 30, 30))):
        path = write_raster("a.tif", pixels)
        assert bldgx.evaluate(truth, path, mask_value=value).pixels.iou == 1
        assert bldgx.vectorize(path, mask_value=value, overwrite=True).buildings == len(HOUSES)
        assert compared(path, mask_value=value).same == len(HOUSES)
    assert "no sampled pixel has" in said(bldgx.evaluate(truth, path, mask_value=77))


def test_a_coarse_sheet_or_a_mask_in_the_folder_does_not_hide_the_photo(red_roofs):
    write_raster("in/a.tif", PHOTO[:, ::4, ::4] // 2, TRANSFORM @ Affine.scale(4))
    write_raster("in/b.tif", coloured((255, 255, 255), (0, 0, 0)))
    write_raster("in/c.tif", PHOTO)
    result = bldgx.predict("in")
    (account,) = result.inputs
    assert (result.buildings, account.sheets) == (len(HOUSES), 2)
    assert [Path(name).name for name in account.hidden + account.left_out] == ["a.tif", "b.tif"]
    assert "50% of the sheets lie mostly under others" in said(result)
    assert bldgx.info([Path("in/a.tif"), Path("in/c.tif")]).inputs[0].hidden == [
        str(Path("in/c.tif"))
    ]


@pytest.mark.parametrize("is_tagged", [False, True])
def test_the_newer_of_two_flights_in_a_folder_is_used(red_roofs, is_tagged):
    for folder, year, pixels in (("a", 2018, PHOTO[[1, 1, 2]]), ("b", 2024, PHOTO)):
        path = write_raster(f"in/{folder if is_tagged else year}/sheet.tif", pixels)
        with rasterio.open(path, "r+") as file:
            file.update_tags(**{"ACQUISITION_DATE": f"{year}-06-01"} if is_tagged else {})
    found = bldgx.predict("in").to_geodataframe()
    assert list(found.source) == [f"{'b' if is_tagged else 2024}/sheet.tif"] * len(HOUSES)


def test_the_day_on_which_a_file_was_written_is_not_the_date_of_the_imagery(red_roofs):
    stamp = {"TIFFTAG_DATETIME": "2026:01:02 03:04:05"}
    result = bldgx.predict(write_raster("a.tif", PHOTO, edit=lambda f: f.update_tags(**stamp)))
    assert "image_date" not in result.to_geodataframe()
    assert "--date" in said(result)


def test_a_world_file_in_degrees_gives_true_areas(red_roofs):
    place = Affine(0.5 / 55_800, 0, 10, 0, -0.5 / 111_400, 60)
    result = bldgx.predict(write_raster("a.tif", PHOTO, place, None))
    assert result.area_m2 == pytest.approx(MASK.sum() * 0.25, rel=0.05)
    with pytest.raises(bldgx.InputError, match=r"neither metres nor degrees.*`gsd`"):
        bldgx.info(write_raster("b.tif", PHOTO, TRANSFORM @ Affine.scale(1000), None))


def test_the_share_of_the_area_without_imagery_is_given(red_roofs):
    scene = write_raster("a.tif", PHOTO * (np.arange(320) < 240), nodata=0)
    whole = bldgx.predict(scene)
    assert (whole.inputs[0].imagery_share, whole.warnings) == (pytest.approx(0.75, abs=0.01), [])
    beyond = bldgx.predict(scene, "b.gpkg", aoi=on_map(shapely.box(0, 0, 480, 240)))
    assert "50% of the area has no imagery" in said(beyond)


def stac(**assets):
    item = {"type": "Feature", "stac_version": "1.0.0", "geometry": None, "assets": assets}
    Path("in/item.json").write_text(json.dumps(item))
    return "in/item.json"


def test_a_stac_item_stands_for_its_colour_image(red_roofs):
    write_raster("in/data/my photo.tif", PHOTO)
    others = {"dsm": {"href": "dsm.tif"}, "thumbnail": {"href": "small.tif"}}
    item = stac(**others, a={"href": "./data/my%20photo.tif", "roles": ["visual"]})
    assert bldgx.predict(item).buildings == compared(item).same == len(HOUSES)
    with pytest.raises(bldgx.InputError, match=r"no single colour image .*red, green"):
        bldgx.info(stac(red={"href": "r.tif"}, green={"href": "g.tif"}))


def test_imagery_that_cannot_be_used_is_refused_with_its_cause():
    def name_bands(file):
        file.descriptions = "NIR", "Red", "Green"

    with pytest.raises(bldgx.InputError, match=r"has no blue band.*`bands`"):
        bldgx.info(write_raster("a.tif", PHOTO, edit=name_bands))
    assert bldgx.info("a.tif", reading=bldgx.Reading(bands=(2, 3, 3))).bands == [2, 3, 3]
    Path("a.sid").write_bytes(b"msid" + bytes(999))
    with pytest.raises(bldgx.InputError, match=r"proprietary MrSID.*GeoTIFF"):
        bldgx.info("a.sid")


def with_heights(surface, terrain=None):
    rasters = {"dsm": surface, "dtm": terrain}
    paths = {
        k: write_raster(f"{k}.tif", np.float32(v)) for k, v in rasters.items() if v is not None
    }
    scene = write_raster("a.tif", PHOTO)
    return bldgx.predict(scene, overwrite=True, reading=bldgx.Reading(**paths, height_unit="m"))


EAST = np.broadcast_to(np.arange(320) * 0.3, SHAPE)
GROUND = 200 + 0.04 * EAST


@pytest.mark.parametrize("offset", [-30, 3, 47])
def test_a_difference_of_datums_is_taken_off(red_roofs, offset):
    result = with_heights(GROUND + 6 * MASK + offset, GROUND)
    assert list(result.to_geodataframe().height_m) == pytest.approx([6] * 12, abs=0.1)
    assert f"by {offset:+.1f} instead of 0" in said(result)


def test_heights_that_cannot_be_right_are_refused_or_warned_of(red_roofs):
    with pytest.raises(bldgx.InputError, match="swap `dsm` and `dtm`"):
        with_heights(GROUND, GROUND + 6 * MASK)
    with pytest.raises(bldgx.InputError, match="nothing has a height"):
        with_heights(GROUND, GROUND)
    misplaced = with_heights(GROUND + 6 * np.roll(MASK, 33, axis=0), GROUND)
    assert "100% of the buildings are under 1 m high" in said(misplaced)


def test_an_uneven_offset_is_refused_and_a_forest_is_none(red_roofs):
    slope = 200 + 0.5 * EAST
    with pytest.raises(bldgx.InputError, match=r"not evenly.*leave out `dtm`"):
        with_heights((slope + 6 * MASK) / 0.3048, slope)
    trees = np.where(MASK, 6, 15 * (np.arange(320) > 10))
    result = with_heights(GROUND + trees, GROUND)
    assert list(result.to_geodataframe().height_m) == pytest.approx([6] * 12, abs=0.1)


def pitted():
    ground = GROUND.copy()
    for column in range(58, 300, 75):
        ground[55:60, column : column + 5] = ground[125:130, column : column + 5] = 170
    return ground


@pytest.mark.parametrize("ground", [pitted(), 900 + 0.6 * EAST], ids=["pits", "steep"])
def test_the_derived_terrain_survives_pits_and_steep_slopes(red_roofs, ground):
    heights = with_heights(ground + 6 * MASK).to_geodataframe().height_m
    assert list(heights) == pytest.approx([6] * 12, abs=1)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of a file as Linux does")
@pytest.mark.parametrize("output", ["b.fgb", "b.geojson", "b.gpkg", "b.shp", "b.parquet"])
def test_an_output_that_cannot_be_written_whole_is_never_published(output):
    scene = write_raster("a.tif", np.tile(MASK, (3, 3)))
    done = run("vectorize", scene, "-o", output, **size_limit(4000))
    assert (done.returncode, done.stderr.splitlines()[-1][:6]) == (1, "error:"), done.stderr
    assert os.listdir() == ["a.tif"]


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of a file as Linux does")
def test_probabilities_that_are_cut_short_are_never_published(suburb):
    done = run(
        "predict", suburb, "--model", "fast", "--probability", "p.tif", **size_limit(900_000)
    )
    assert (done.returncode, "size of a file" in done.stderr) == (1, True), done.stderr
    assert not Path("p.tif").exists()


def picture(path, pixels=PHOTO):
    return write_raster(path, pixels, None, None, "JPEG" if path.endswith("jpg") else "PNG")


def points(house):
    return [list(point) for point in house.exterior.coords[:-1]]


def cvat_xml():
    picture("set/images/default/a.png")
    shapes = "".join(
        f'<polygon label="house" points="{";".join(f"{x},{y}" for x, y in points(house))}"/>'
        for house in HOUSES[2:]
    )
    shapes += '<box label="house" xtl="12" ytl="20" xbr="52" ybr="45"/>'
    shapes += '<mask label="house" rle="0, 1000, 40" left="12" top="90" width="40" height="26"/>'
    shapes += '<box label="car" xtl="0" ytl="0" xbr="9" ybr="9"/>'
    image = f'<image name="default/a.png" width="320" height="240">{shapes}</image>'
    Path("set/annotations.xml").write_text(f"<annotations>{image}</annotations>")


def turned_by_exif(orientation, stored):
    def save():
        encoded = cv2.imencode(".jpg", stored(PHOTO[0]))[1].tobytes()
        entry = b"\x01\x12\0\x03\0\0\0\x01\0" + bytes([orientation]) + bytes(6)
        exif = b"Exif\0\0MM\0*\0\0\0\x08\0\x01" + entry
        Path("set").mkdir()
        segment = b"\xff\xe1" + (len(exif) + 2).to_bytes(2, "big") + exif
        Path("set/a.jpg").write_bytes(encoded[:2] + segment + encoded[2:])
        # OpenCV, like a labelling tool, shows the picture upright.
        assert np.abs(cv2.imread("set/a.jpg", 0).astype(int) - PHOTO[0]).mean() < 3
        shapes = [{"label": "roof", "points": points(house)} for house in HOUSES]
        Path("set/a.json").write_text(
            json.dumps({"shapes": shapes, "imageWidth": 320, "imageHeight": 240})
        )

    return save


LAYOUTS = {
    "cvat xml": cvat_xml,
    "cvat masks": lambda: (
        picture("set/JPEGImages/a.jpg"),
        picture("set/SegmentationClass/a.png", MASK),
    ),
    "roboflow masks": lambda: (
        picture("set/a_jpg.rf.1.jpg"),
        picture("set/a_jpg.rf.1_mask.png", MASK),
    ),
    "a folder for each class": lambda: (
        picture("set/images/a.png"),
        picture("set/labels/Buildings/a.png", NUMBERS),
        picture("set/labels/Water/a.png", 1 - MASK),
    ),
    "exif 3": turned_by_exif(3, lambda upright: np.rot90(upright, 2)),
    "exif 6": turned_by_exif(6, np.rot90),
    "exif 8": turned_by_exif(8, lambda upright: np.rot90(upright, -1)),
    "exif 5": turned_by_exif(5, np.transpose),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_labels_of_each_tool_lie_on_the_roofs(layout):
    LAYOUTS[layout]()
    (pair,) = find_pairs(Path("set"))
    image = Raster(pair.image)
    roofs = picture("roofs.png", (image.read([1], image.grid.box) > 160).astype("uint8"))
    labels = read_side(pair.labels, Selection(), image)
    truth = (
        pair.labels
        if hasattr(labels, "raster")
        else shapely.MultiPolygon(list(shapely.get_parts(labels.geometries)))
    )
    assert bldgx.evaluate(roofs, truth).pixels.iou > 0.98


def test_report_scores_only_within_the_area(suburb, suburb_result):
    found, area = suburb_result.to_geodataframe(), on_map(shapely.box(0, 0, 380, 380))
    options = {"image": suburb, "truth": found.clip(area), "overwrite": True}
    assert "count as false" in said(bldgx.report(suburb_result.output, **options))
    within = bldgx.report(suburb_result.output, aoi=area, **options)
    assert not within.warnings
    assert '["Instance F1", "1.000"]' in within.output.read_text(encoding="utf-8")


def test_a_new_version_builds_its_graphs_again(suburb_pixels, monkeypatch, here):
    monkeypatch.setenv("BLDGX_CACHE", str(here / "cache"))
    scene = write_raster("a.tif", suburb_pixels[:, :64, :64])
    for version in ("1", "1", "2"):
        monkeypatch.setattr("bldgx.inference.onnx_engine.__version__", version)
        bldgx.predict(
            scene, model="fast", overwrite=True, running=bldgx.Running(tile=64, overlap=0)
        )
    assert len(os.listdir("cache")) == 2
