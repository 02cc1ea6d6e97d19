"""An output records the ground that its run saw, and no other."""

import json
import shutil
import subprocess
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pyarrow.parquet
import pyogrio
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

import bldgx
from bldgx.footprints.seen_area import seen_area
from tests.support import (
    CRS,
    PIXEL,
    TRANSFORM,
    cut_into_sheets,
    on_map,
    red_roofs_picture,
    smooth_noise,
    write_raster,
)


def metadata_of(path):
    path = Path(path)
    if path.suffix == ".parquet":
        entries = pyarrow.parquet.read_schema(path).metadata.items()
        return {key.decode(): value.decode() for key, value in entries}
    if path.suffix == ".shp":
        return json.loads(path.with_suffix(".bldgx.json").read_text())
    entries = pyogrio.read_info(path, 0)["layer_metadata"]
    return json.loads(entries["DESCRIPTION"]) if "DESCRIPTION" in entries else entries


def area_of(result):
    return shapely.union_all(seen_area(metadata_of(result.output)).geometries)


def picture(shape):
    return red_roofs_picture(smooth_noise(0, shape) > 0.95)


def with_gaps(seen):
    probabilities = np.where(seen, 0.1, np.nan).astype("float32")
    probabilities[20:40, 20:40] += 0.8
    return write_raster("gaps.tif", probabilities, compress="deflate")


def claimed_and_lost(area, seen):
    """How far, in pixels, the area reaches into the gaps, and how far it stays away from them."""
    covered = rasterize([area], seen.shape, transform=TRANSFORM).astype(bool)
    covered, seen = np.pad(covered, 1), np.pad(seen, 1)
    into_gaps, from_gaps = (
        cv2.distanceTransform(mask.view("uint8"), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        for mask in (~seen, seen)
    )
    return into_gaps[covered].max(), from_gaps[~covered].max()


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".fgb", ".geojson", ".shp"])
def test_a_plain_scene_is_exactly_its_rectangle(red_roofs, suffix):
    scene = write_raster("scene.tif", picture((300, 2300)))
    result = bldgx.predict(scene, f"out{suffix}", model="fast")
    assert seen_area(metadata_of(result.output)).crs == CRS
    assert area_of(result).hausdorff_distance(on_map(shapely.box(0, 0, 2300, 300))) < 1e-6


def test_long_sides_survive_reprojection():
    mask = np.zeros((50, 30_000), "uint8")
    mask[10:30, 10:30] = 1
    transform = Affine(1, 0, 485_000, 0, -1, 7_000_000)
    area = area_of(bldgx.vectorize(write_raster("strip.tif", mask, transform)))
    middles = [on_map(shapely.Point(15_100, row), transform) for row in (-0.1, 0.1, 49.9, 50.1)]
    area, *middles = geopandas.GeoSeries([area, *middles], crs=CRS).to_crs(4326)
    assert area.contains(middles).tolist() == [False, True, True, False]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_area_is_the_same_however_the_run_is_made(red_roofs):
    pixels = picture((700, 2300))
    collar = shapely.Polygon([(1500, 0), (2300, 0), (2300, 650)])
    pixels[:, rasterize([collar], pixels.shape[1:]) > 0] = 0
    scene, aoi = write_raster("scene.tif", pixels), shapely.Point(1300, 300).buffer(950)
    options = {"model": "fast", "aoi": geopandas.GeoSeries([on_map(aoi)], crs=CRS)}
    results = [
        bldgx.predict(
            scene,
            f"{block}.gpkg",
            probability=f"{block}.tif",
            running=bldgx.Running(tile=256, block=block, threads=block),
            **options,
        )
        for block in (1, 3)
    ]
    results.append(bldgx.vectorize("3.tif"))
    texts = {metadata_of(result.output)["bldgx_seen"] for result in results}
    assert texts == {bldgx.find_buildings(scene, **options).attrs["bldgx_seen"]}
    seen, area = on_map((aoi & shapely.box(0, 0, 2300, 700)) - collar), area_of(results[0])
    assert seen.buffer(1.1 * PIXEL).contains(area)
    assert area.contains(seen.buffer(-1.5))


def test_a_resumed_run_remembers_the_gaps_of_its_saved_blocks(red_roofs, monkeypatch):
    pixels = picture((600, 600))
    pixels[:, 50:150, 50:150] = 0
    scene = write_raster("scene.tif", pixels)
    options = {"model": "fast", "running": bldgx.Running(tile=256, block=1)}
    with monkeypatch.context() as patch:
        patch.setattr("bldgx.writing.vector_file.publish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bldgx.predict(scene, **options)
    resumed = bldgx.predict(scene, **options)
    assert resumed.resumed == 1
    assert area_of(resumed).equals(area_of(bldgx.predict(scene, "fresh.gpkg", **options)))
    assert area_of(resumed).area == pytest.approx((600**2 - 105**2) * PIXEL**2, rel=1e-3)


def test_missing_and_skipped_sheets_are_left_out(red_roofs):
    sheets = cut_into_sheets(picture((400, 600)), "sheets", 200)
    Path(sheets[1]).unlink()
    Path(sheets[5]).write_bytes(Path(sheets[5]).read_bytes()[:20])
    result = bldgx.predict("sheets", model="fast", reading=bldgx.Reading(skip_bad=True))
    lacking = shapely.box(200, 0, 400, 200) | shapely.box(400, 200, 600, 400)
    seen = on_map(shapely.box(0, 0, 600, 400) - lacking)
    assert seen.buffer(PIXEL).contains(area_of(result))
    assert area_of(result).contains(seen.buffer(-2 * PIXEL))


@pytest.mark.parametrize("seed", range(3))
def test_ragged_gaps_are_followed_to_a_pixel_or_two(seed):
    seen = smooth_noise(seed, (300, 2400), 12) + 0.3 * smooth_noise(9, (300, 2400), 2) > 0.3
    claimed, lost = claimed_and_lost(area_of(bldgx.vectorize(with_gaps(seen))), seen)
    assert claimed <= 1.5
    assert lost * PIXEL <= 1.5


@pytest.fixture(scope="module")
def intricate():
    rows, columns = np.ogrid[:4200, :4200]
    wobble = np.random.default_rng(0).integers(0, 12, (4200 // 8, 1)).repeat(8, axis=0)
    return (columns + wobble + rows // 3) % 400 > 40


@pytest.mark.parametrize("suffix", [".gpkg", ".fgb", ".geojson"])
def test_gdal_reads_the_longest_record_back(monkeypatch, suffix):
    text = "x" * 500_000
    monkeypatch.setattr("bldgx.footprints.seen_area.SeenRecorder.text", lambda _: text)
    result = bldgx.vectorize(with_gaps(np.ones((60, 60), bool)), f"out{suffix}")
    assert metadata_of(result.output)["bldgx_seen"] == text
    assert len(result.to_geodataframe()) == 1
    if shutil.which("ogrinfo"):
        done = subprocess.run(["ogrinfo", "-al", result.output], capture_output=True, text=True)
        assert (done.stderr, done.stdout.count("POLYGON")) == ("", 1)


@pytest.mark.parametrize(("longest", "most_lost"), [(500_000, 2), (5_000, 12)])
def test_an_intricate_area_is_shrunk_to_fit(intricate, monkeypatch, longest, most_lost):
    monkeypatch.setattr("bldgx.footprints.seen_area._LONGEST_TEXT", longest)
    result = bldgx.vectorize(with_gaps(intricate))
    assert len(metadata_of(result.output)["bldgx_seen"]) <= min(longest, 100_000)
    claimed, lost = claimed_and_lost(area_of(result), intricate)
    assert claimed <= 1.5
    assert lost * PIXEL <= most_lost


def test_a_raster_without_a_place_is_recorded_in_its_own_coordinates():
    mask = np.zeros((60, 90), "uint8")
    mask[10:30, 10:40] = 1
    result = bldgx.vectorize(write_raster("plain.tif", mask, None, None))
    assert seen_area(metadata_of(result.output)).crs is None
    assert area_of(result).equals(shapely.box(0, 0, 90, 60))


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:-20],
        lambda text: text.replace('"pixels": "', '"pixels": "AAAA'),
        lambda text: text.replace("EPSG:", "none:"),
        lambda text: text.replace("[0.3,", "[NaN,"),
        lambda _: "[]",
    ],
)
def test_a_damaged_record_is_refused(damage):
    text = metadata_of(bldgx.vectorize(with_gaps(np.ones((60, 60), bool))).output)["bldgx_seen"]
    assert seen_area({"bldgx_model": "fast"}) is None
    with pytest.raises(bldgx.InputError, match="bldgx_seen"):
        seen_area({"bldgx_seen": damage(text)})
