"""Local folders of z/x/y tiles."""

from itertools import product
from pathlib import Path

import cv2
import numpy as np
import pytest
from rasterio.transform import array_bounds

import bldgx
from bldgx.reading.remote.tile_folder import TileFolder, is_tile_folder
from bldgx.reading.vectors.shapes import read_area
from tests.reading.scripted_server import LEFT, ONE_TILE, TOP, ground, tiles_area
from tests.support import read_buildings

FOLDER = Path("tiles")
TMS = '<TileMap><SRS>EPSG:3857</SRS><TileSets profile="mercator"/></TileMap>'
WHOLE = np.vstack([np.hstack([ground(19, LEFT + x, TOP + y) for x in range(4)]) for y in range(4)])[
    ..., ::-1
]


def write_tiles(zooms=(17, 18, 19), suffix=".png", from_south=False, side=256):
    """Write the block of 4 by 4 tiles of zoom 19, at each of the zooms."""
    for zoom in zooms:
        count = 2 ** (zoom - 17)
        for across, down in product(range(count), repeat=2):
            column, row = LEFT // 4 * count + across, TOP // 4 * count + down
            path = FOLDER / f"{zoom}/{column}/{2**zoom - 1 - row if from_south else row}{suffix}"
            path.parent.mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(path), ground(zoom, column, row, side))


def opened(area=None, pixel_size=0.3, **reading):
    area = None if area is None else read_area(area)
    return TileFolder(str(FOLDER), area, pixel_size, bldgx.Reading(**reading))


def assert_shows_the_block(folder):
    grid = folder.grid
    bounds = array_bounds(grid.height, grid.width, grid.transform)
    assert bounds == pytest.approx(tiles_area(0, 0, 4, 4).total_bounds, abs=0.01, rel=0)
    values, valid = folder.read(grid.box)
    assert valid.all()
    assert np.abs(values.astype(int) - WHOLE).mean() < 2


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp"])
def test_a_folder_is_read_at_its_place_without_an_area_or_a_limit(suffix):
    write_tiles(suffix=suffix)
    (FOLDER / "leaflet.html").write_text("<html/>")
    assert is_tile_folder(FOLDER)
    folder = opened(max_tiles=1)
    assert_shows_the_block(folder)
    assert folder.warnings == []


def test_a_folder_is_a_scene_for_predict(red_roofs):
    write_tiles(from_south=True)
    (FOLDER / "tilemapresource.xml").write_text(TMS)
    found = read_buildings(bldgx.predict(FOLDER, "out.gpkg", model="fast")).to_crs(3857)
    assert len(found) == 16
    roofs = tiles_area(0.35, 0.35, 3.65, 3.65).total_bounds
    assert found.total_bounds == pytest.approx(roofs, abs=1, rel=0)


def test_the_level_follows_the_model_the_option_and_the_size_of_the_tiles():
    write_tiles()
    assert opened(pixel_size=0.5).level.zoom == 18
    assert opened(pixel_size=0.05).level.zoom == 19
    assert opened(zoom=17).level.zoom == 17
    with pytest.raises(bldgx.InputError, match="no zoom 20; give `zoom` from 17 to 19"):
        opened(zoom=20)
    write_tiles(side=512)
    assert opened().level.zoom == 18
    assert_shows_the_block(opened())


@pytest.mark.parametrize(
    ("name", "text"), [("tilemapresource.xml", TMS), ("metadata.json", '{"scheme": "tms"}')]
)
def test_rows_are_counted_from_the_south_where_the_folder_says_so(name, text):
    write_tiles(from_south=True)
    (FOLDER / name).write_text(text)
    assert_shows_the_block(opened())
    assert opened().warnings == []


def test_rows_from_the_south_are_noticed_and_can_be_overruled():
    write_tiles(from_south=True)
    assert_shows_the_block(opened())
    assert "counted from the south" in opened().warnings[0]
    (FOLDER / "metadata.json").write_text('{"scheme": "xyz"}')
    assert opened().grid.transform.f < 0


@pytest.mark.parametrize(
    ("text", "message"),
    [(TMS.replace("mercator", "geodetic"), "not in Web Mercator"), (TMS[:20], "damaged")],
)
def test_another_projection_and_a_damaged_description_are_refused(text, message):
    write_tiles([17])
    (FOLDER / "tilemapresource.xml").write_text(text)
    with pytest.raises(bldgx.InputError, match=message):
        opened()


def test_a_part_that_the_finest_level_lacks_comes_from_the_next():
    write_tiles()
    for across, down in product((0, 1), range(4)):
        (FOLDER / f"19/{LEFT + across}/{TOP + down}.png").unlink()
    assert_shows_the_block(opened())
    assert "zoom 19 in part of the area" in opened().warnings[0]
    assert len(opened(zoom=19).tiles) == 8
    assert "zoom 18 is used" in opened(ONE_TILE).warnings[0]


def test_an_area_narrows_the_tiles_and_must_meet_them():
    write_tiles([19])
    assert opened(ONE_TILE).tiles == {(TOP, LEFT)}
    with pytest.raises(bldgx.InputError, match="no tiles in the area"):
        opened(ONE_TILE.translate(5000))


def test_a_damaged_tile_is_named_or_skipped_and_changes_the_version():
    write_tiles([19])
    before, path = opened().version(), FOLDER / f"19/{LEFT}/{TOP}.png"
    path.write_bytes(path.read_bytes()[:300])
    folder = opened()
    assert folder.version() != before
    with pytest.raises(bldgx.InputError, match=f"{TOP}.png is damaged.*skip_bad"):
        folder.read(folder.grid.box)
    folder = opened(skip_bad=True)
    assert folder.read(folder.grid.box).valid.mean() == 15 / 16
    assert folder.damaged == {str(path)}


@pytest.mark.parametrize(
    "names",
    [["2021/5/1.png"], ["1/20/300.png"], ["9/1/2.tif"], ["9/1/2.png", "9/1/2.pgw"], ["9/2.png"]],
)
def test_other_numbered_folders_are_not_taken_for_tiles(names):
    for name in names:
        (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
        (FOLDER / name).touch()
    assert not is_tile_folder(FOLDER)
    assert not is_tile_folder(FOLDER / names[0])


@pytest.mark.parametrize("from_south", [False, True])
def test_tiles_named_by_their_row_first_are_put_in_their_place(red_roofs, from_south):
    write_tiles([19], from_south=from_south)
    for path in list(FOLDER.glob("19/*/*.png")):
        (FOLDER / "19" / path.stem).mkdir(exist_ok=True)
        path.rename(FOLDER / "19" / path.stem / f"{path.parent.name}.png")
    result = bldgx.predict(FOLDER.absolute(), "out.gpkg", model="fast")
    found = read_buildings(result).to_crs(3857)
    roofs = tiles_area(0.35, 0.35, 3.65, 3.65).total_bounds
    assert found.total_bounds == pytest.approx(roofs, abs=1, rel=0)
    assert "ZOOM/ROW/COLUMN" in result.warnings[0]
    assert list(found.source) == ["tiles"] * 16
