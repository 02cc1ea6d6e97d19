"""Heights from a surface model alone."""

import pickle

import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

import bldgx
from bldgx.core.box import Box
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.core.channels import BAND_SETS
from bldgx.reading.scene import Scene
from tests.support import PIXEL, TRANSFORM, red_roofs_picture, smooth_noise, write_raster

METRE = TRANSFORM @ Affine.scale(1 / PIXEL)
Y, X = np.mgrid[:420, :1300].astype("float32")
GROUNDS = {
    "flat": X * 0,
    "slope": 0.2 * X + 0.1 * Y,
    "hills": 14 * np.sin(X / 70) * np.cos(Y / 90),
    "terraces": 0.03 * Y + 3 * ((X + 0.3 * Y) // 260),
}
# In metres: a 150 m hall across the border of the terrain's squares, and houses.
BUILDINGS = {
    shapely.box(950, 120, 1100, 270): 12,
    **{shapely.box(x, 60, x + 14, 72): 6 for x in (90, 330, 590)},
}
ABOVE = rasterize(BUILDINGS.items(), X.shape, dtype="float32")
WOOD = np.hypot(X - 400, Y - 260) < 75


def scene():
    return write_raster("scene.tif", red_roofs_picture(ABOVE > 0), METRE, tiled=True)


def surface(ground):
    crowns = WOOD * (14 + 4 * smooth_noise(0, X.shape, 2))
    heights = 200 + ground + ABOVE + crowns
    heights[300:340, 700:790] = heights[150:160, 1000:1020] = np.nan
    heights[30, 200:202] -= 25
    return write_raster("dsm.tif", heights.astype("float32"), METRE)


def predicted(output="out.gpkg", **running):
    running = bldgx.Running(**{"pixel_size": 1, **running})
    reading = bldgx.Reading(dsm="dsm.tif")
    return bldgx.predict(
        scene(), output, model="fast", reading=reading, running=running, overwrite=True
    )


@pytest.mark.parametrize("kind", GROUNDS)
def test_the_terrain_runs_under_houses_a_hall_and_a_wood(red_roofs, kind):
    surface(GROUNDS[kind])
    result = predicted()
    assert any("terrain is derived" in warning for warning in result.warnings)
    found = result.to_geodataframe().sort_values("area_m2")
    # No surface tells how the hills run below the hall.
    slack = 4 if kind in ("hills", "terraces") else 0.75
    assert list(found.height_m) == [*[pytest.approx(6, abs=0.5)] * 3, pytest.approx(12, abs=slack)]
    assert list(found.volume_m3) == pytest.approx(list(found.area_m2 * found.height_m), rel=0.15)
    assert (found.height_max_m >= found.height_m).all()
    opened = Scene([scene()], bldgx.Reading(dsm="dsm.tif"), 1, BAND_SETS[1])
    error = np.abs(opened.read(opened.grid.box).height.ground - 200 - GROUNDS[kind])
    assert np.percentile(error[~WOOD & (ABOVE == 0)], 95) < 0.4
    assert np.median(error[WOOD]) < slack


def test_blocks_and_threads_do_not_change_a_height(red_roofs):
    surface(GROUNDS["hills"])
    first, second = (
        predicted(tile=128, block=block, threads=threads)
        .to_geodataframe()
        .set_index("id")
        .sort_index()
        for block, threads in ((32, 1), (1, 3))
    )
    assert first[list(HEIGHT_FIELDS)].equals(second[list(HEIGHT_FIELDS)])
    opened = Scene([scene()], bldgx.Reading(dsm="dsm.tif"), 1, BAND_SETS[1])
    sent, box = pickle.loads(pickle.dumps(opened)), Box(100, 900, 200, 1100)
    assert np.array_equal(sent.read(box).height.ground, opened.read(box).height.ground)


def test_too_few_heights_give_nulls(red_roofs):
    write_raster("dsm.tif", np.where(X < 103, np.nan, ABOVE + 50), METRE)
    found = predicted().to_geodataframe()
    found = found.iloc[np.argsort(found.centroid.x)][list(HEIGHT_FIELDS)]
    assert found.iloc[0].isna().all()
    assert list(found.iloc[1]) == pytest.approx([6, 6, 14 * 12 * 6, 50], rel=0.05)


def test_info_and_predict_tell_of_a_missing_sheet_of_heights(suburb):
    heights = np.full((950, 950), 6, "float32")
    heights[:400, :400] = np.nan
    reading = bldgx.Reading(dsm=write_raster("dsm.tif", heights))
    account = bldgx.info(suburb, reading=reading).inputs[1]
    assert account.imagery_share == pytest.approx(0.82, abs=0.1)
    warnings = bldgx.predict(suburb, model="fast", reading=reading).warnings
    assert any("where the height raster has no data" in warning for warning in warnings)
