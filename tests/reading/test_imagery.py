"""Every way of saving an image gives the clean file's buildings, with the real default model."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp, Resampling
from rasterio.warp import calculate_default_transform, reproject
from rasterio.windows import Window

import bldgx
from tests.support import (
    CRS,
    DATA,
    ORIGIN,
    TRANSFORM,
    fingerprint,
    on_map,
    overlap,
    read_buildings,
    write_raster,
)

SIDE = 480
BLUE, GREEN, RED = ColorInterp.blue, ColorInterp.green, ColorInterp.red
OTHER, ALPHA = ColorInterp.undefined, ColorInterp.alpha


@pytest.fixture(scope="module", params=["drawn", "photograph" if DATA.is_dir() else "drawn again"])
def rgb(request, suburb_pixels):
    """Two scenes. Without the labelled data, a second drawing stands in for the photograph."""
    if request.param == "drawn":
        return suburb_pixels[:, :SIDE, :SIDE]
    if request.param == "drawn again":
        return suburb_pixels[:, -SIDE:, -SIDE:].transpose(0, 2, 1).copy()
    with rasterio.open(DATA / "christchurch/val/images/suburb.tif") as file:
        return file.read(window=Window(5400, 900, SIDE, SIDE))


@pytest.fixture(scope="module")
def clean(rgb, tmp_path_factory):
    path = write_raster(tmp_path_factory.mktemp("clean") / "clean.tif", rgb)
    found = read_buildings(bldgx.predict(path, path.with_suffix(".gpkg")))
    assert len(found) > 10
    return found


def tagged(*colours):
    return lambda file: setattr(file, "colorinterp", colours)


def stacked(rgb, *more):
    return np.concatenate([rgb, np.array(more, rgb.dtype)])


def copied(rgb, name, driver, **options):
    rasterio.shutil.copy(write_raster("source.tif", rgb), name, driver=driver, **options)
    return name


def with_world_file(rgb, prj):
    write_raster("a.bmp", rgb, None, None, "BMP")
    t = TRANSFORM
    open("a.bpw", "w").write("\n".join(map(str, (t.a, 0, 0, t.e, t.c + t.a / 2, t.f + t.e / 2))))  # noqa: SIM115
    if prj:
        open("a.prj", "w").write(rasterio.CRS.from_string(CRS).to_wkt(version="WKT1_ESRI"))  # noqa: SIM115
    return "a.bmp"


def with_control_points(rgb):
    places = [(0, 0), (0, SIDE), (SIDE, 0), (SIDE, SIDE)]
    points = [
        GroundControlPoint(row, column, *(TRANSFORM @ (column, row))) for row, column in places
    ]
    return write_raster("a.tif", rgb, None, gcps=points)


def wide(rgb, scale, dtype="uint16"):
    values = rgb * float(scale)
    return write_raster("a.tif", (values.round() if dtype == "uint16" else values).astype(dtype))


def in_memory(rgb):
    dataset = rasterio.open("", "w+", "MEM", SIDE, SIDE, 3, CRS, TRANSFORM, "uint8")
    dataset.write(rgb)
    return dataset


OPAQUE = np.full((SIDE, SIDE), 255)
SAME = {
    "16 bits": lambda rgb: wide(rgb, 257),
    "11 bits": lambda rgb: wide(rgb, 8),
    "12 bits": lambda rgb: wide(rgb, 4095 / 255),
    "reflectance": lambda rgb: wide(rgb, 6000 / 255),
    "float 0-1": lambda rgb: wide(rgb, 1 / 255, "float32"),
    "float 0-255": lambda rgb: wide(rgb, 1, "float64"),
    "bgr": lambda rgb: write_raster("a.tif", rgb[::-1], edit=tagged(BLUE, GREEN, RED)),
    "described bands": lambda rgb: write_raster(
        "a.tif",
        stacked(rgb[::-1], rgb[1], rgb[0]),
        photometric="MINISBLACK",
        edit=lambda file: setattr(
            file, "descriptions", ("Blue", "Green", "Red", "Red edge", "NIR")
        ),
    ),
    "eight bands": lambda rgb: write_raster(
        "a.tif", rgb[[0, 2, 1, 1, 0, 2, 1, 2]], photometric="MINISBLACK"
    ),
    "wavelengths in the descriptions": lambda rgb: write_raster(
        "a.tif",
        rgb[[0, 2, 0, 1, 0, 2, 1]],
        edit=lambda file: setattr(
            file,
            "descriptions",
            ("443 nm", "0.45-0.51 µm", "B3 (520)", "560 Nanometers", "665nm", "705", "842 nm"),
        ),
    ),
    "wavelengths in the tags": lambda rgb: write_raster(
        "a.tif",
        rgb[::-1],
        edit=lambda file: [
            file.update_tags(band, wavelength=length, wavelength_units="Micrometers")
            for band, length in enumerate((0.48, 0.56, 0.65), 1)
        ],
    ),
    "near-infrared tagged alpha": lambda rgb: write_raster(
        "a.tif", stacked(rgb, rgb[1] * (rgb[2] > 70))
    ),
    "opaque fifth band": lambda rgb: write_raster(
        "a.tif", stacked(rgb, rgb[1], OPAQUE), edit=tagged(RED, GREEN, BLUE, OTHER, ALPHA)
    ),
    "south up": lambda rgb: write_raster(
        "a.tif", rgb[:, ::-1], TRANSFORM @ Affine(1, 0, 0, 0, -1, SIDE)
    ),
    "quarter turn": lambda rgb: write_raster(
        "a.tif", np.rot90(rgb, axes=(1, 2)), TRANSFORM @ Affine(0, -1, SIDE, 1, 0, 0)
    ),
    "control points": with_control_points,
    "world file": lambda rgb: with_world_file(rgb, prj=True),
    "bigtiff": lambda rgb: write_raster(
        "a.tif", rgb, bigtiff="YES", compress="lzw", interleave="band"
    ),
    "cog": lambda rgb: copied(rgb, "a.tif", "COG", blocksize=128),
    "jpeg 2000": lambda rgb: copied(rgb, "a.jp2", "JP2OpenJPEG", reversible="YES", quality=100),
    "vrt": lambda rgb: copied(rgb, "a.vrt", "VRT"),
    "zip": lambda rgb: shutil.make_archive(
        "a", "zip", Path(write_raster("in/side/a.tif", rgb)).parts[0]
    ),
    "tar": lambda rgb: shutil.make_archive(
        "a", "gztar", Path(write_raster("in/a.tif", rgb)).parent
    ),
    "no suffix": lambda rgb: Path(write_raster("folder/ortho", rgb)).parent,
    "gdal name": lambda rgb: (
        f"vrt://{write_raster('a.tif', stacked(rgb, rgb[0] // 2))}?bands=1,2,3"
    ),
    "array": lambda rgb: (rgb, TRANSFORM, CRS),
    "array with its bands last": lambda rgb: (rgb.transpose(1, 2, 0) / 255, TRANSFORM, 32633),
    "open dataset": lambda rgb: rasterio.open(write_raster("a.tif", rgb)),
    "dataset in memory": in_memory,
    "odd path": lambda rgb: write_raster("Île #1!/Ortho é! [2].TIF", rgb),
}


@pytest.mark.parametrize("kind", SAME)
def test_the_same_pixels_give_the_same_buildings(rgb, clean, kind):
    found = read_buildings(bldgx.predict(SAME[kind](rgb)))
    assert found.crs.to_epsg() == 32633
    assert fingerprint(found) == fingerprint(clean)


def warped(rgb, crs=CRS, transform=None, shape=None, **options):
    if transform is None:
        bounds = rasterio.transform.array_bounds(SIDE, SIDE, TRANSFORM)
        transform, *size = calculate_default_transform(CRS, crs, SIDE, SIDE, *bounds, **options)
        shape = size[::-1]
    pixels = np.zeros((3, *shape), "uint8")
    reproject(
        rgb,
        pixels,
        TRANSFORM,
        src_crs=CRS,
        dst_transform=transform,
        dst_crs=crs,
        resampling=Resampling.lanczos,
    )
    return write_raster("a.tif", pixels, transform, crs, tiled=True)


def with_overviews(rgb):
    with rasterio.open(warped(rgb, resolution=0.06), "r+") as file:
        file.build_overviews([2, 4, 8], Resampling.average)
    return "a.tif"


def with_noise(rgb):
    sensed = rgb * 7.0 + np.random.default_rng(0).uniform(150, 157, rgb.shape)
    return write_raster("a.tif", sensed.astype("uint16"))


RESAMPLED = {
    "degrees": lambda rgb: warped(rgb, "EPSG:4326", resolution=2e-6),
    "web mercator": lambda rgb: warped(rgb, "EPSG:3857", resolution=0.3),
    "feet, no code": lambda rgb: warped(rgb, "+proj=tmerc +lon_0=14 +units=us-ft +datum=WGS84"),
    "3 cm": lambda rgb: warped(rgb, resolution=0.03),
    "45 cm": lambda rgb: warped(rgb, resolution=0.45),
    "oblong pixels": lambda rgb: warped(rgb, resolution=(0.1, 0.3)),
    "overviews": with_overviews,
    "rotated": lambda rgb: warped(
        rgb,
        transform=TRANSFORM @ Affine.translation(110, -170) @ Affine.rotation(20),
        shape=(680, 680),
    ),
    "jpeg": lambda rgb: write_raster(
        "a.tif", rgb, compress="jpeg", photometric="ycbcr", jpeg_quality=90
    ),
    "sensor values": with_noise,
    "haze": lambda rgb: write_raster("a.tif", (rgb * 0.35 + 140).astype("uint8")),
    "dusk": lambda rgb: write_raster("a.tif", (rgb * 0.3 + 8).astype("uint8")),
}


@pytest.mark.parametrize("kind", RESAMPLED)
def test_other_pixels_give_nearly_the_same_buildings(rgb, clean, kind):
    running = bldgx.Running(pixel_size=0.3)
    found = read_buildings(bldgx.predict(RESAMPLED[kind](rgb), running=running))
    # A network sees a turned roof differently, and the copy is resampled twice.
    least_overlap, area_error = (0.88, 0.05) if kind == "rotated" else (0.9, 0.03)
    assert overlap(clean, found) > least_overlap
    assert found.area_m2.sum() == pytest.approx(clean.area_m2.sum(), rel=area_error)


GAP = np.add.outer(np.arange(SIDE), np.arange(SIDE)) < 300
CORNER = np.add.outer(np.arange(SIDE), np.arange(SIDE)) < 120


def painted(rgb, colour):
    colour = np.uint8(colour)
    return write_raster(
        "a.tif", np.where(GAP, colour if colour.ndim == 3 else colour.reshape(-1, 1, 1), rgb)
    )


def with_cloud(rgb):
    random = np.random.default_rng(0)
    ground = rgb * 5.5 + random.uniform(100, 105.5, rgb.shape)
    return write_raster(
        "a.tif", np.where(GAP, random.normal(14000, 500, rgb.shape), ground).astype("uint16")
    )


GAPS = {
    "nodata": lambda rgb: write_raster("a.tif", rgb * ~GAP, nodata=0),
    "nodata colour": lambda rgb: write_raster(
        "a.tif",
        np.where(GAP, np.uint8([200, 90, 80])[:, None, None], rgb),
        edit=lambda file: file.update_tags(NODATA_VALUES="200 90 80"),
    ),
    "nan": lambda rgb: write_raster("a.tif", np.where(GAP, np.nan, rgb / 255).astype("float32")),
    "masked array": lambda rgb: (np.ma.array(rgb, mask=[GAP] * 3), TRANSFORM, CRS),
    "mask": lambda rgb: write_raster("a.tif", rgb, edit=lambda file: file.write_mask(~GAP)),
    "alpha": lambda rgb: write_raster("a.tif", stacked(rgb, rgb[1], OPAQUE * ~GAP)),
    "black collar": lambda rgb: write_raster("a.tif", rgb * ~GAP, compress="jpeg", jpeg_quality=95),
    "white collar": lambda rgb: painted(rgb, 255),
    "magenta collar": lambda rgb: painted(rgb, (255, 0, 255)),
    "grey collar": lambda rgb: painted(rgb, 128),
    "black and white collar": lambda rgb: painted(rgb, np.where(CORNER, 0, 255)[None]),
    "cloud in 16 bits": with_cloud,
}


@pytest.mark.parametrize("kind", GAPS)
def test_no_building_lies_in_a_gap_or_along_it(rgb, clean, kind):
    found = read_buildings(bldgx.predict(GAPS[kind](rgb)))
    gap = on_map(shapely.Polygon([(0, 0), (300, 0), (0, 300)]))
    assert not found.intersects(gap.buffer(-0.8)).any()
    assert overlap(clean.assign(geometry=clean.difference(gap)), found) > 0.9
    assert found[found.intersects(gap)].truncated.all()


@pytest.mark.parametrize("level", [0, 255])
def test_the_ragged_rim_of_a_jpeg_collar_is_part_of_the_gap(red_roofs, level):
    grass = np.random.default_rng(0).integers(70, 130, (1, SIDE, SIDE), np.uint8).repeat(3, 0)
    write_raster("a.tif", np.where(GAP, np.uint8(level), grass), compress="jpeg", jpeg_quality=85)
    bldgx.predict("a.tif", model="fast", probability="seen.tif")
    with rasterio.open("seen.tif") as seen:
        missing = seen.dataset_mask() == 0
    assert missing[GAP].all()
    assert missing.sum() < GAP.sum() * 1.05


def test_a_black_pixel_in_a_roof_makes_no_hole(rgb, clean):
    pixels = rgb.copy()
    for point in clean.representative_point():
        column, row = ~TRANSFORM @ (point.x, point.y)
        pixels[:, int(row), int(column)] = 0
    found = read_buildings(bldgx.predict(write_raster("a.tif", pixels, nodata=0)))
    border = on_map(shapely.box(0, 0, SIDE, SIDE)).boundary
    assert (found[found.truncated].distance(border) < 1).all()
    holes = [shapely.Polygon(ring) for rings in found.interiors for ring in rings]
    assert not clean.representative_point().intersects(shapely.MultiPolygon(holes)).any()


def test_a_world_file_alone_is_placed_with_a_warning(rgb, clean):
    result = bldgx.predict(with_world_file(rgb, prj=False))
    assert "--crs" in result.warnings[0]
    assert overlap(clean, read_buildings(result)) > 0.999
    named = bldgx.predict("a.bmp", "named.gpkg", reading=bldgx.Reading(crs=CRS))
    assert not named.warnings
    assert fingerprint(read_buildings(named)) == fingerprint(clean)


def test_no_georeference_gives_pixel_coordinates(rgb, clean):
    doubled = rgb.repeat(2, axis=1).repeat(2, axis=2)
    write_raster("a.png", doubled, None, None, "PNG")
    assert "--gsd" in bldgx.info("a.png").warnings[0]
    found = read_buildings(
        bldgx.predict(
            "a.png", reading=bldgx.Reading(gsd=0.15), running=bldgx.Running(pixel_size=0.3)
        )
    )
    assert found.crs is None
    assert found.area_m2.sum() == pytest.approx(clean.area_m2.sum(), rel=0.01)
    placed = found.affine_transform(Affine(0.15, 0, ORIGIN[0], 0, -0.15, ORIGIN[1]).to_shapely())
    assert overlap(clean, placed) > 0.99
