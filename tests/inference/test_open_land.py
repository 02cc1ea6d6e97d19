"""Skipping open land, choosing the pixel size, and estimating the time."""

import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine

import bldgx
from tests.support import (
    ORIGIN,
    fingerprint,
    on_map,
    read_buildings,
    read_raster,
    red_roofs_picture,
    run,
    write_polygons,
    write_raster,
)

SIDE = 3500
HOUSES = [(100, 100), (430, 440), (2000, 1330), (3400, 3440)]
# This roof is too small for the coarse pass of the stand-in network.
SHED = (2900, 600)


@pytest.fixture
def county(here, red_roofs, monkeypatch):
    roofs = np.zeros((SIDE, SIDE))
    for top, left in HOUSES:
        roofs[top : top + 40, left : left + 40] = 1
    roofs[SHED[0] : SHED[0] + 20, SHED[1] : SHED[1] + 20] = 1
    see = red_roofs._see

    def overlook_small_roofs(tile):
        seen = see(tile)
        return seen * (np.count_nonzero(seen[0] > 127) > 200)

    monkeypatch.setattr(red_roofs, "_see", overlook_small_roofs)
    return write_raster(here / "county.tif", red_roofs_picture(roofs), tiled=True)


def predict(scene, name="out.gpkg", guide=None, probability=None, **running):
    return bldgx.predict(
        scene,
        name,
        guide=guide,
        probability=probability,
        running=bldgx.Running(**running),
        overwrite=True,
    )


def examined(result):
    return pyogrio.read_info(result.output, layer=0)["layer_metadata"]["bldgx_examined"]


def square(top, left, side):
    return on_map(shapely.box(left, top, left + side, top + side))


def test_open_land_is_skipped_unless_every_tile_is_asked_for(county, red_roofs):
    usual, calls = predict(county), len(red_roofs.tiles)
    whole = predict(county, "whole.gpkg", every_tile=True)
    assert (usual.buildings, whole.buildings) == (len(HOUSES), len(HOUSES) + 1)
    assert (whole.tiles_run, whole.tiles_skipped) == (64, 0)
    assert usual.tiles_run + usual.tiles_skipped == 64
    assert usual.tiles_run < 12 < calls < 36
    assert usual.area_km2 == whole.area_km2


@pytest.mark.parametrize("running", [{"block": 1}, {"block": 3, "threads": 3}, {"block": 8}])
def test_the_result_does_not_depend_on_blocks_or_threads(county, running):
    usual = predict(county, probability="usual.tif")
    other = predict(county, "other.gpkg", probability="other.tif", **running)
    assert fingerprint(read_buildings(other)) == fingerprint(read_buildings(usual))
    assert (other.tiles_run, other.tiles_skipped) == (usual.tiles_run, usual.tiles_skipped)
    assert np.array_equal(read_raster("other.tif"), read_raster("usual.tif"))
    assert examined(other) == examined(usual)


def test_a_resumed_run_gives_the_same_buildings_and_counts(county, red_roofs, monkeypatch):
    usual, see, calls = predict(county, threads=1), red_roofs._see, len(red_roofs.tiles)

    def interrupted(tile):
        if len(red_roofs.tiles) > 2 * calls - 3:
            raise KeyboardInterrupt
        return see(tile)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(red_roofs, "_see", interrupted)
        predict(county, "resumed.gpkg", threads=1)
    resumed = predict(county, "resumed.gpkg")
    assert resumed.resumed > 0
    assert fingerprint(read_buildings(resumed)) == fingerprint(read_buildings(usual))
    assert (resumed.tiles_skipped, examined(resumed)) == (usual.tiles_skipped, examined(usual))


def test_the_probability_raster_stays_whole(county):
    usual = predict(county, probability="seen.tif")
    again = bldgx.vectorize("seen.tif", "again.gpkg")
    assert (again.buildings, again.area_km2) == (usual.buildings, pytest.approx(usual.area_km2))


@pytest.mark.parametrize("is_register_before", [True, False])
def test_no_building_is_a_change_because_its_tile_was_skipped(county, is_register_before):
    register = write_polygons("r.gpkg", [*(square(*h, 40) for h in HOUSES), square(*SHED, 20)])
    sides = (county, register) if is_register_before else (register, county)
    result = bldgx.compare(*sides, "changes.gpkg")
    assert (result.same, result.gone, result.new) == (len(HOUSES) + 1, 0, 0)


def test_a_new_lone_building_is_found_by_a_comparison(county):
    register = write_polygons("r.gpkg", [square(*house, 40) for house in HOUSES])
    assert bldgx.compare(county, register, "changes.gpkg").new == 1


@pytest.mark.parametrize("now", ["out.gpkg", "seen.tif", "again.shp", "measured.gpkg", "frame"])
def test_a_building_on_land_that_an_earlier_run_skipped_is_unseen(county, now):
    shapes = [*(square(*h, 40) for h in HOUSES), square(*SHED, 20), square(200, 200, 40)]
    predict(county, probability="seen.tif")
    if now == "again.shp":
        bldgx.vectorize("seen.tif", now)
    elif now == "measured.gpkg":
        bldgx.measure("out.gpkg", now)
    elif now == "frame":
        now = bldgx.find_buildings(county)
    result = bldgx.compare(now, write_polygons("r.gpkg", shapes), "changes.gpkg")
    assert (result.same, result.unseen, result.gone) == (len(HOUSES), 1, 1)
    assert "skipped open land" in " ".join(result.warnings)


def test_a_building_on_what_was_skipped_before_is_new(county):
    now = write_polygons("r.gpkg", [*(square(*h, 40) for h in HOUSES), square(1500, 2900, 40)])
    assert bldgx.compare(now, predict(county).output, "changes.gpkg").new == 1


def test_a_town_is_not_screened_and_no_tile_is_run_twice(here, red_roofs):
    roofs = (np.indices((SIDE, SIDE)) % 300 < 40).all(axis=0)
    result = predict(write_raster("town.tif", red_roofs_picture(roofs)))
    assert (result.tiles_run, result.tiles_skipped, len(red_roofs.tiles)) == (64, 0, 64)


def test_a_screen_that_lets_most_tiles_through_is_dropped(red_roofs):
    """These specks are too small to count as roofs, but the coarse pass sees something there."""
    specks = (np.indices((SIDE, SIDE)) % 400 < 3).all(axis=0)
    result = predict(write_raster("rocks.tif", red_roofs_picture(specks)))
    assert (result.tiles_run, result.tiles_skipped) == (64, 0)
    assert 64 < len(red_roofs.tiles) <= 64 + 8


def fine_scene(house_m):
    """A square of 200 m in pixels of 10 cm."""
    roofs = (np.indices((2000, 2000)) % 250 < 10 * house_m).all(axis=0)
    return write_raster(
        "fine.tif", red_roofs_picture(roofs), Affine(0.1, 0, ORIGIN[0], 0, -0.1, ORIGIN[1])
    )


@pytest.mark.parametrize(("house_m", "houses", "size"), [(7, "small", 0.18), (14, "large", 0.3)])
def test_the_houses_choose_the_pixel_size_for_every_command(red_roofs, house_m, houses, size):
    scene = fine_scene(house_m)
    described, whole = bldgx.info(scene), predict(scene)
    corner = write_polygons("corner.gpkg", [square(0, 0, 100)])
    part = bldgx.predict(scene, "part.gpkg", aoi=corner, outlining=bldgx.Outlining(min_area=100))
    assert (described.houses, described.model_pixel_size_m) == (houses, size)
    assert (whole.pixel_size_m, part.pixel_size_m, whole.buildings) == (size, size, 64)


def test_sheets_are_sampled_as_one_file_is(red_roofs):
    """Small houses stand in the west and large ones in the east, so the sample decides."""
    rows, columns = np.indices((3000, 6000))
    side = np.where(columns < 3000, 35, 70)
    pixels = red_roofs_picture((rows % 400 < side) & (columns % 400 < side))
    fine = Affine(0.2, 0, ORIGIN[0], 0, -0.2, ORIGIN[1])
    for left in (0, 1000, 4000):
        part = pixels[:, :, left : {0: 1000, 1000: 4000}.get(left)]
        write_raster(f"sheets/{left}.tif", part, fine @ Affine.translation(left, 0))
    samples = []
    for scene in (write_raster("whole.tif", pixels, fine), "sheets"):
        red_roofs.tiles.clear()
        bldgx.info(scene, running=bldgx.Running(threads=1))
        samples.append(np.array(red_roofs.tiles))
    assert len(samples[0]) >= 8 and np.array_equal(*samples)


def test_the_sample_of_large_houses_is_not_run_again(red_roofs):
    assert predict(fine_scene(14)).tiles_run == len(red_roofs.tiles) == 4


def test_heights_have_no_say_in_the_pixel_size_but_reach_every_tile(red_roofs):
    heights = write_raster("ndsm.tif", np.tile(np.float32([0] * 300 + [6] * 50), (700, 2)))
    result = bldgx.predict(fine_scene(14), "out.gpkg", reading=bldgx.Reading(ndsm=heights))
    assert (result.pixel_size_m, result.tiles_run) == (0.3, 4)
    assert [tile[..., -1].any() for tile in red_roofs.tiles] == [False] * 4 + [True] * 4


def test_a_given_pixel_size_overrules_the_houses(red_roofs):
    assert predict(fine_scene(14), pixel_size=0.2).pixel_size_m == 0.2


def test_info_gives_the_ground_under_sheets_that_lie_far_apart(red_roofs):
    pixels = red_roofs_picture(np.zeros((1000, 1000)))
    for name, east in (("a", 0), ("b", 30_000)):
        write_raster(
            f"sheets/{name}.tif",
            pixels,
            Affine(0.3, 0, ORIGIN[0] + east, 0, -0.3, ORIGIN[1] - east),
        )
    assert bldgx.info("sheets").area_km2 == pytest.approx(0.18, rel=0.01)


def test_predict_says_its_area_and_its_time_as_it_starts(suburb):
    said = run("predict", suburb, "--model", "fast", "--tile", 256, "-o", "out.gpkg").stderr
    assert "0.0813 km2 at 0.3 m a pixel; about " in said.splitlines()[0]
