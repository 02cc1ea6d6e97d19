"""Many files as one scene."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject

import bldgx
from bldgx.core.channels import BAND_SETS
from bldgx.reading.scene import Scene
from bldgx.reading.session import reading_session
from tests.support import (
    CRS,
    TRANSFORM,
    assert_tidy,
    cut_into_sheets,
    fingerprint,
    on_map,
    overlap,
    read_buildings,
    red_roofs_picture,
    run,
    smooth_noise,
    write_polygons,
    write_raster,
)

PICTURE = red_roofs_picture(smooth_noise(4, (300, 420), 9) ** 6)


def predicted(scenes, **options):
    running = bldgx.Running(tile=128, overlap=32)
    return bldgx.predict(
        scenes, "out.gpkg", model="fast", overwrite=True, running=running, **options
    )


@pytest.mark.parametrize("scale", [1, 0.37, 1.6])
@pytest.mark.parametrize("margin", [0, 9])
def test_sheets_give_the_buildings_of_the_whole(red_roofs, scale, margin):
    transform = TRANSFORM @ Affine.scale(scale)
    whole = read_buildings(predicted(write_raster("whole.tif", PICTURE, transform)))
    files = cut_into_sheets(PICTURE, "sheets", 110, margin, transform)
    assert len(whole) > 5
    for scenes in ("sheets", "sheets/*.tif", files[::-1]):
        assert fingerprint(read_buildings(predicted(scenes))) == fingerprint(whole)


def test_sheets_of_another_pixel_size_and_crs_join(red_roofs):
    # One patch has a neck near 0.9, where resampling would decide whether it gets two markers.
    outlining = bldgx.Outlining(high=0.8)
    whole = read_buildings(predicted(write_raster("whole.tif", PICTURE), outlining=outlining))
    write_raster("s/1.tif", PICTURE[:, :, :140])
    write_raster(
        "s/2.tif",
        PICTURE[:, :, 140:290].repeat(2, 1).repeat(2, 2),
        TRANSFORM @ Affine(0.5, 0, 140, 0, 0.5, 0),
    )
    east = TRANSFORM @ Affine.translation(280, 0)
    transform, width, height = calculate_default_transform(
        CRS, "EPSG:4326", 140, 300, *on_map(shapely.box(280, 0, 420, 300)).bounds, resolution=1e-6
    )
    pixels = np.zeros((3, height, width), "uint8")
    reproject(
        PICTURE[:, :, 280:].copy(),
        pixels,
        east,
        src_crs=CRS,
        dst_transform=transform,
        dst_crs="EPSG:4326",
        resampling=Resampling.bilinear,
    )
    write_raster("s/3.tif", pixels, transform, "EPSG:4326", nodata=0)
    found = read_buildings(predicted("s", outlining=outlining))
    # Resampling may drop a faint patch, but a seam would cut a building in two.
    inner_points = found.set_geometry(found.representative_point())
    assert whole.sjoin(inner_points).id_left.is_unique
    assert len(found) >= len(whole) - 2
    assert overlap(whole, found) > 0.95
    assert_tidy(found)


def test_empty_space_costs_nothing(red_roofs):
    for index in (0, 1):
        write_raster(
            f"far/{index}.tif",
            PICTURE,
            TRANSFORM @ Affine.translation(index * 10**6, index * 10**6),
        )
    result = predicted("far")
    assert result.buildings > 10
    assert len(red_roofs.tiles) <= 2 * 5 * 6


def test_more_sheets_than_open_files(suburb_pixels):
    resource = pytest.importorskip("resource")
    cut_into_sheets(suburb_pixels[:, :500, :500], "sheets", 25)
    limit = lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))  # noqa: E731
    done = run("predict", "sheets", "--model", "fast", "--json", preexec_fn=limit)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["buildings"] > 10


@pytest.mark.parametrize("damage", ["header", "pixels"])
def test_a_damaged_sheet_is_named_or_skipped(red_roofs, damage):
    bad = Path(cut_into_sheets(PICTURE, "sheets", 210, compress="deflate")[1])
    data = bad.read_bytes()
    bad.write_bytes(data[:40] if damage == "header" else data[:900] + b"\xff" * (len(data) - 900))
    with pytest.raises(bldgx.InputError, match=bad.name):
        predicted("sheets")
    result = predicted("sheets", reading=bldgx.Reading(skip_bad=True))
    assert result.buildings > 3
    assert result.skipped == [str(bad)]
    assert bad.name in pyogrio.read_info("out.gpkg", "buildings")["layer_metadata"]["bldgx_skipped"]


def test_an_area_of_interest_limits_the_work_and_keeps_what_is_inside(red_roofs):
    whole = read_buildings(predicted(write_raster("whole.tif", PICTURE)))
    tiles, area = len(red_roofs.tiles), on_map(shapely.box(0, 0, 150, 160))
    result = predicted("whole.tif", aoi=write_polygons("aoi.gpkg", [area]), probability="seen.tif")
    found, inner = read_buildings(result), area.buffer(-3)
    assert len(red_roofs.tiles) - tiles < tiles / 2
    assert found.within(area.buffer(0.7)).all()
    # A building shares its walls' directions with its neighbours, which the border may cut.
    inner -= whole[~whole.within(inner)].union_all().buffer(1)
    assert found.within(inner).any()
    assert fingerprint(found[found.within(inner)]) == fingerprint(whole[whole.within(inner)])
    assert fingerprint(read_buildings(bldgx.vectorize("seen.tif"))) == fingerprint(found)


@pytest.mark.parametrize("level", [0, 255])
@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_collar_does_not_hide_the_sheet_beside_it(red_roofs, level, names):
    whole = read_buildings(predicted(write_raster("whole.tif", PICTURE)))
    east = PICTURE[:, :, 200:].copy()
    east[:, :, :40] = level
    write_raster(f"s/{names[0]}.tif", east, TRANSFORM @ Affine.translation(200, 0))
    write_raster(f"s/{names[1]}.tif", PICTURE[:, :, :250])
    assert fingerprint(read_buildings(predicted("s"))) == fingerprint(whole)


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_heights_and_masks_among_the_sheets_are_left_out(red_roofs, dtype):
    whole = read_buildings(predicted(write_raster("s/ortho.tif", PICTURE)))
    write_raster("s/dsm.tif", PICTURE[0].astype(dtype))
    result = predicted("s")
    assert fingerprint(read_buildings(result)) == fingerprint(whole)
    assert "--dsm" in result.warnings[0]


def test_one_of_several_rasters_in_a_geopackage(red_roofs):
    whole = predicted(write_raster("whole.tif", PICTURE))
    for table in ("old", "new"):
        options = {"RASTER_TABLE": table, "APPEND_SUBDATASET": "YES", "TILE_FORMAT": "PNG"}
        rasterio.shutil.copy("whole.tif", "two.gpkg", driver="GPKG", **options)
    with pytest.raises(bldgx.InputError, match=r"(?i)GPKG:two\.gpkg:old"):
        predicted("two.gpkg")
    assert predicted("GPKG:two.gpkg:old").area_m2 == whole.area_m2
    with pytest.raises(bldgx.InputError, match="also an input"):
        bldgx.predict("GPKG:two.gpkg:old", "two.gpkg", overwrite=True)


def test_an_area_in_degrees_or_in_memory(red_roofs):
    write_raster("whole.tif", PICTURE)
    area = geopandas.GeoSeries([on_map(shapely.box(0, 0, 150, 160))], crs=CRS)
    wanted, box = predicted("whole.tif", aoi=area).area_m2, area.to_crs(4326).total_bounds
    assert 0 < wanted < predicted("whole.tif").area_m2 / 2
    for aoi in (area[0], ",".join(map(str, box)), tuple(box), shapely.box(*box)):
        assert predicted("whole.tif", aoi=aoi).area_m2 == pytest.approx(wanted, rel=0.01)
    with pytest.raises(bldgx.InputError, match="WEST,SOUTH,EAST,NORTH"):
        predicted("whole.tif", aoi="500000,4999900,500100,5000000")


def test_a_local_crs_against_a_real_one_is_named(red_roofs):
    write_raster("site.tif", PICTURE, crs='LOCAL_CS["Site grid",UNIT["metre",1]]')
    with pytest.raises(bldgx.InputError, match=r"local CRS \(Site grid\)"):
        predicted("site.tif", aoi="14.9,45.1,15.1,45.2")


def test_the_probabilities_of_sheets_far_apart_give_their_buildings(suburb_pixels):
    for name, step in (("a", 0), ("b", 10_240)):
        place = TRANSFORM @ TRANSFORM.translation(step, step)
        write_raster(f"far/{name}.tif", suburb_pixels[:, :300, :300], place)
    result = bldgx.predict("far", "a.gpkg", model="fast", probability="seen.tif")
    assert result.probability.stat().st_size < 300_000
    again = bldgx.vectorize("seen.tif")
    assert fingerprint(read_buildings(again)) == fingerprint(read_buildings(result))
    assert set(read_buildings(result).source) == {"a.tif", "b.tif"}


@pytest.mark.parametrize("size", [0.3, 0.45])
def test_fine_jpeg_is_decoded_smaller_and_the_same_in_any_window(suburb_pixels, size):
    fine = suburb_pixels[:, :200, :200].repeat(6, 1).repeat(6, 2)[:, :1197, :1191]
    place = TRANSFORM @ TRANSFORM.scale(1 / 6)
    write_raster(
        "jpeg.tif", fine, place, compress="jpeg", photometric="ycbcr", tiled=True, jpeg_quality=95
    )
    write_raster("plain.tif", fine, place)
    with reading_session():
        jpeg, plain = (
            Scene([name], bldgx.Reading(), size, BAND_SETS[0]) for name in ("jpeg.tif", "plain.tif")
        )
        box = jpeg.grid.box
        whole = jpeg.read(box).bands
        assert np.abs(whole.astype(int) - plain.read(box).bands).mean() < 3
        for piece in box.pieces(66):
            assert np.array_equal(jpeg.read(piece).bands, whole[piece.within(box)])
