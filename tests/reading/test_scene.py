"""What the network is given, and what is said or refused, for awkward files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import bldgx
from bldgx.core.channels import BAND_SETS
from bldgx.networks.model_file import load_model, pack
from bldgx.reading.scene import Scene
from bldgx.reading.session import reading_session
from tests.support import (
    ORIGIN,
    TRANSFORM,
    cut_into_sheets,
    fingerprint,
    read_buildings,
    red_roofs_picture,
    run,
    run_json,
    smooth_noise,
    snapshot,
    write_raster,
)

FEET = "+proj=utm +zone=33 +datum=WGS84 +units=ft"


@pytest.fixture
def house():
    roof = np.zeros((120, 160), "float32")
    roof[40:80, 50:110] = 1
    write_raster("scene.tif", red_roofs_picture(roof))
    return roof


def predicted(scene="scene.tif", **reading):
    return bldgx.predict(
        scene, "out.gpkg", model="fast", overwrite=True, reading=bldgx.Reading(**reading)
    )


@given(
    size=st.tuples(st.integers(1, 140), st.integers(1, 140)),
    kind=st.sampled_from(
        [("uint8", 1), ("uint16", 16), ("int16", 100), ("float32", 1 / 255), ("uint32", 999)]
    ),
    nodata=st.sampled_from([None, 0, 1]),
    turn=st.floats(0, 360),
    mirror=st.sampled_from([1, -1]),
)
def test_any_size_type_and_transform_puts_the_building_in_its_place(
    red_roofs, size, kind, nodata, turn, mirror
):
    rows, columns = size[0] + 30, size[1] + 30
    picture = red_roofs_picture(smooth_noise(0, (rows, columns)) * 0.2)
    picture[0, 8:22, 8:24] = 230
    transform = (
        Affine.translation(*ORIGIN) @ Affine.rotation(turn) @ Affine.scale(0.3, 0.3 * mirror)
    )
    write_raster(
        "scene.tif", (picture * float(kind[1])).astype(kind[0]), transform, nodata=nodata and -0.0
    )
    (found,) = read_buildings(predicted()).geometry
    assert (found.centroid.x, found.centroid.y) == pytest.approx(transform @ (16, 15), abs=0.15)


@pytest.mark.parametrize(("side", "tiles"), [(1, 1), (511, 1), (513, 4), (960, 4), (961, 9)])
def test_sizes_around_a_tile(red_roofs, side, tiles):
    write_raster("scene.tif", red_roofs_picture(np.ones((side, side))))
    assert predicted().buildings == (side > 1)
    assert len(red_roofs.tiles) == bldgx.info("scene.tif").tiles == tiles


def test_tiles_without_data_are_skipped(red_roofs):
    picture = red_roofs_picture(np.zeros((512, 2304)))
    picture[:, :, 400:] = 0
    write_raster("scene.tif", picture)
    assert predicted().buildings == 0
    assert len(red_roofs.tiles) == 1


def test_a_wide_striped_file_is_read_once_and_right(red_roofs, monkeypatch):
    picture = red_roofs_picture(smooth_noise(1, (600, 6000), 12) ** 8)
    tiled = read_buildings(predicted(write_raster("tiled.tif", picture, tiled=True)))
    read, pixels = bldgx.reading.rasters.raster.Raster.read_directly, []

    def counting(raster, bands, box, *rest):
        pixels.append(box.area)
        return read(raster, bands, box, *rest)

    monkeypatch.setattr("bldgx.reading.rasters.raster.Raster.read_directly", counting)
    striped = read_buildings(predicted(write_raster("striped.tif", picture, compress="deflate")))
    assert fingerprint(striped) == fingerprint(tiled)
    assert sum(area for area in pixels if area > 256**2) == picture[0].size
    # The small reads are samples, which tell a photograph from a mask, measure the haze and find
    # collars. They come to 0.67 Mpx, which is nearly a fifth of so small a scene.
    assert sum(pixels) < 1.2 * picture[0].size


def test_a_palette_is_read_as_its_colours(red_roofs, house):
    palette = {0: (90, 90, 70, 255), 1: (218, 90, 70, 255)}
    write_raster("p.tif", house.astype("uint8"), edit=lambda file: file.write_colormap(1, palette))
    assert fingerprint(read_buildings(predicted("p.tif"))) == fingerprint(
        read_buildings(predicted())
    )


def test_assumptions_are_said_and_bands_mends_them(red_roofs, house):
    write_raster("grey.tif", (house * 200 + 20).astype("uint8"))
    assert "grey" in predicted("grey.tif").warnings[0]
    write_raster("six.tif", red_roofs_picture(house)[[2, 1, 0, 1, 1, 1]], photometric="MINISBLACK")
    assert "--bands" in predicted("six.tif").warnings[0]
    chosen = predicted("six.tif", bands=(3, 2, 1))
    assert (chosen.buildings, chosen.warnings) == (1, [])
    write_raster("coarse.tif", red_roofs_picture(house), TRANSFORM @ Affine.scale(5))
    assert "1.5 m" in predicted("coarse.tif").warnings[0]


def test_info_says_what_predict_would_assume(house):
    picture = red_roofs_picture(house).astype("uint16") * 16
    picture[:, :, :80] = 0
    write_raster("a.tif", picture, TRANSFORM @ Affine.scale(0.5), nodata=0)
    said = run_json("info", "a.tif")
    assert (said["crs"], said["bands"], said["tiles"]) == ("EPSG:32633", [1, 2, 3], 1)
    assert said["pixel_size_m"] == pytest.approx([0.15, 0.15], abs=1e-3)
    assert said["valid_share"] == pytest.approx(0.5, abs=0.05)
    assert said["stretch"] in said["warnings"][0]
    assert "EPSG:32633" in run("info", "a.tif").stdout


def with_unit(unit):
    return lambda file: setattr(file, "units", (unit,))


STRIPE = np.arange(160) // 30 == 3
HEIGHTS = {
    "metres": lambda h: {"ndsm": write_raster("h.tif", h)},
    "another grid": lambda h: {
        "ndsm": write_raster("h.tif", h[::4, ::4], TRANSFORM @ Affine.scale(4))
    },
    "holes": lambda h: {
        "ndsm": write_raster("h.tif", np.where(np.arange(160) % 40 < 9, -9999, h), nodata=-9999)
    },
    "tagged feet": lambda h: {
        "ndsm": write_raster("h.tif", h / 0.3048, edit=with_unit("US survey foot"))
    },
    "told feet": lambda h: {"ndsm": write_raster("h.tif", h / 0.3048), "height_unit": "ft"},
    "a CRS in feet": lambda h: {
        "ndsm": write_raster("h.tif", h / 0.3048, Affine.scale(1 / 0.3048) @ TRANSFORM, FEET)
    },
    "centimetres": lambda h: {"ndsm": write_raster("h.tif", (h * 100).astype("int16"))},
    "decimetres": lambda h: {"ndsm": write_raster("h.tif", (h * 10).astype("uint8"))},
    "told decimetres": lambda h: {"ndsm": write_raster("h.tif", h * 10), "height_unit": "dm"},
    "an undeclared fill": lambda h: {"ndsm": write_raster("h.tif", np.where(STRIPE, 32767, h))},
    "a surface filled with 0": lambda h: {
        "dsm": write_raster("s.tif", np.where(STRIPE, 0, h + 412)),
        "dtm": write_raster("t.tif", h * 0 + 412),
    },
    "a surface alone": lambda h: {"dsm": write_raster("s.tif", h + 412)},
    "surface and ground": lambda h: {
        "dsm": write_raster("s.tif", h + 412),
        "dtm": write_raster("t.tif", h * 0 + 412),
    },
    "sheets": lambda h: {"ndsm": Path(cut_into_sheets(h[None], "h", 80)[0]).parent},
}


@pytest.mark.parametrize("kind", HEIGHTS)
def test_height_is_aligned_and_converted(red_roofs, house, kind):
    found = read_buildings(predicted(**HEIGHTS[kind](house * 9)))
    assert list(found.height_m) == [pytest.approx(9, abs=0.02)]
    band = red_roofs.tiles[0][..., 3]
    roof, ground, mirrored_roof = band[60, 60], band[10, 20], band[178, 60]
    assert (roof, ground, mirrored_roof) == (48 + 28 * 3, 48, 48 + 28 * 3)


def test_small_holes_in_the_heights_are_filled_for_the_network(red_roofs, house):
    metres = house * 9
    metres[50:56, 60:66] = metres[10:30, 10:30] = -9999
    # This alley is narrow, but it is 18 m long.
    metres[30:90, 110:113] = -9999
    predicted(ndsm=write_raster("h.tif", metres, nodata=-9999))
    band = red_roofs.tiles[0][..., 3]
    assert (band[50:56, 60:66] == 48 + 28 * 3).all()
    assert (band[10:30, 10:30] == 48).all()
    assert not band[30:90, 110:113].any()


@given(seed=st.integers(0, 999), share=st.floats(0.01, 0.25), side=st.integers(23, 90))
def test_filled_heights_are_the_same_in_every_window(seed, share, side):
    random = np.random.default_rng(seed)
    metres = random.uniform(0, 5, (30, 40)).astype("float32") ** 2
    metres[random.random(metres.shape) < share] = np.nan
    write_raster("scene.tif", red_roofs_picture(np.zeros((120, 160), "float32")))
    heights = write_raster("h.tif", metres, TRANSFORM @ Affine.scale(4))
    with reading_session():
        scene = Scene(["scene.tif"], bldgx.Reading(ndsm=heights), 0.3, BAND_SETS[1])
        box = scene.grid.box
        whole = scene.read(box).bands
        for piece in box.pieces(side):
            assert np.array_equal(scene.read(piece).bands, whole[piece.within(box)])


def test_unknown_height_is_not_shown_as_ground(red_roofs, house):
    predicted(ndsm=write_raster("west.tif", house[:, :120] * 9))
    band = red_roofs.tiles[0][..., 3]
    assert (band[10, 20], band[10, 150]) == (48, 0)


def truncated(name, driver="GTiff", **options):
    noise = np.random.default_rng(0).integers(20, 200, (3, 700, 700), "uint8")
    rasterio.shutil.copy(write_raster("whole.tif", noise), name, driver=driver, **options)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    return {"scene": name}


def orphaned_vrt():
    rasterio.shutil.copy("scene.tif", "a.vrt", driver="VRT")
    Path("scene.tif").unlink()
    return {"scene": "a.vrt"}


FLAT = np.zeros((120, 160), "float32")
REFUSED = {
    "truncated tiff": (lambda: truncated("cut.tif", tiled=True, compress="deflate"), "cut.tif"),
    "truncated jpeg": (lambda: truncated("cut.jpg", "JPEG"), "cut.jpg"),
    "truncated png": (lambda: truncated("cut.png", "PNG"), "cut.png"),
    "truncated jpeg 2000": (lambda: truncated("cut.jp2", "JP2OpenJPEG"), "cut.jp2"),
    "truncated raw": (lambda: truncated("cut.bsq", "ENVI"), "cut.bsq"),
    "missing source": (orphaned_vrt, "scene.tif is missing"),
    "elevations": (lambda: {"ndsm": write_raster("h.tif", FLAT + 230)}, "`dsm`"),
    "elevations filled with 0": (
        lambda: {"ndsm": write_raster("h.tif", np.where(STRIPE, 0, FLAT + 230))},
        "0 is a fill.*`dsm`",
    ),
    "height elsewhere": (
        lambda: {"ndsm": write_raster("h.tif", FLAT, crs="EPSG:32610")},
        "overlap",
    ),
    "no such band": (lambda: {"bands": (1, 2, 9)}, "`bands`"),
    "no such CRS": (lambda: {"crs": "EPSG:1"}, "not a CRS"),
    "too coarse": (lambda: {"gsd": 30}, "`gsd`"),
    "too many bands": (
        lambda: {"scene": write_raster("a.tif", np.zeros((600, 2, 2), "uint8"))},
        "512",
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusals_name_the_cause_and_leave_nothing(red_roofs, house, here, kind):
    make, words = REFUSED[kind]
    arguments = make()
    before = snapshot(here)
    with pytest.raises(bldgx.InputError, match=words):
        predicted(**arguments)
    assert snapshot(here) == before


def test_a_scene_over_the_limit_is_refused():
    Path("vast.vrt").write_text(
        '<VRTDataset rasterXSize="9000000" rasterYSize="9000000">'
        '<VRTRasterBand dataType="Byte"/></VRTDataset>'
    )
    with pytest.raises(bldgx.InputError, match="over the limit"):
        predicted("vast.vrt")


def test_a_stray_proj_database_does_no_harm(house, monkeypatch, here):
    Path("proj.db").write_text("from another installation")
    monkeypatch.setenv("PROJ_LIB", str(here))
    monkeypatch.setenv("PROJ_DATA", str(here))
    assert run_json("info", "scene.tif")["crs"] == "EPSG:32633"


@pytest.mark.parametrize(
    ("pixel_range", "native", "asked", "working"),
    [
        (None, 0.15, None, 0.3),
        ((0.2, 0.5), 0.15, None, 0.2),
        ((0.2, 0.5), 0.4, None, 0.4),
        ((0.2, 0.5), 0.9, None, 0.5),
        ((0.2, 0.5), 0.4, 0.25, 0.25),
    ],
)
def test_the_working_pixel_size(red_roofs, house, pixel_range, native, asked, working):
    fast = load_model("fast")
    Path("m.safetensors").write_bytes(
        pack(replace(fast.card, pixel_range=pixel_range), fast.weights())
    )
    scene = write_raster("a.tif", red_roofs_picture(house), TRANSFORM @ Affine.scale(native / 0.3))
    options = {"model": "m.safetensors", "running": bldgx.Running(pixel_size=asked)}
    said = bldgx.info(scene, **options)
    assert said.model_pixel_size_m == working
    assert said.relative_cost == pytest.approx((0.3 / working) ** 2, abs=0.01)
    result = bldgx.predict(scene, probability="p.tif", **options)
    assert result.area_m2 == pytest.approx(2400 * native**2, rel=0.08)
    with rasterio.open("p.tif") as seen:
        assert seen.res[0] == pytest.approx(working, rel=0.01)


def test_a_pixel_size_far_from_the_trained_ones_gets_a_warning(house):
    (warning,) = bldgx.info("scene.tif", running=bldgx.Running(pixel_size=1)).warnings
    assert "--pixel-size" in warning


def test_bands_that_cannot_be_told_to_be_the_colours_are_refused(house):
    def false_colours(file):
        file.descriptions = "840 nm", "660 nm", "550 nm"

    picture = red_roofs_picture(house)
    with pytest.raises(bldgx.InputError, match=r"no blue band.*`bands`"):
        bldgx.info(write_raster("a.tif", picture, edit=false_colours))
    with pytest.raises(bldgx.InputError, match=r"does not name its 12 bands.*`bands`"):
        bldgx.info(write_raster("a.tif", np.tile(picture, (4, 1, 1))))


def gaps_of(pixels):
    """Where a run finds no data, once that is shown not to depend on the size of its blocks."""
    write_raster("a.tif", pixels)
    masks = []
    for block in (1, 8):
        running = bldgx.Running(tile=256, block=block)
        bldgx.predict("a.tif", model="fast", running=running, probability="p.tif", overwrite=True)
        with rasterio.open("p.tif") as seen:
            masks.append(seen.dataset_mask() == 0)
    assert np.array_equal(*masks)
    return masks[0]


def test_a_white_hall_is_no_gap_beside_a_white_collar(red_roofs):
    pixels = np.random.default_rng(0).integers(70, 130, (1, 900, 1300), np.uint8).repeat(3, 0)
    collar = np.zeros((900, 1300), bool)
    # A bay of the collar reaches far into the scene, and a long strip has no imagery either.
    collar[:120, :800] = collar[:500, 600:800] = collar[740:860, 60:1200] = True
    pixels[:, collar] = pixels[:, 200:620, 150:450] = 255
    missing = gaps_of(pixels)
    assert missing[collar].all()
    assert not missing[200:620, 150:450].any()


def test_a_white_hall_at_the_edge_is_no_collar(red_roofs):
    pixels = np.random.default_rng(0).integers(70, 130, (1, 500, 500), np.uint8).repeat(3, 0)
    pixels[:, :130, 170:330] = 255
    assert not gaps_of(pixels).any()
