"""Scenes that exist only in the caller's process, under names that any thread can open."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine

from bldgx.core import limits
from bldgx.core.locations import Location, RasterSource, is_location, is_remote, shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.session import scratch_folder

_ARRAY_FORM = "give it as (array, transform, crs), with an affine.Affine as the transform"


def as_locations(scenes: RasterSource | Sequence[RasterSource]) -> list[Location]:
    """The name of each scene. An array or a virtual dataset is copied to a temporary file."""
    is_one = is_location(scenes) or hasattr(scenes, "shape") or _is_array_scene(scenes)
    sources: list[Any] = list(scenes) if isinstance(scenes, Iterable) and not is_one else [scenes]
    if not sources:
        raise InputError("No scene was given; name an image, a folder or a URL.")
    return list(map(_name_of, sources))


def _is_array_scene(source: object) -> bool:
    return isinstance(source, tuple | list) and bool(source) and isinstance(source[0], np.ndarray)


def _name_of(source: Any) -> Location:
    if is_location(source):
        return source
    if _is_array_scene(source):
        return _saved_array(source)
    if isinstance(source, np.ndarray):
        raise InputError(f"An array alone has no place on the ground; {_ARRAY_FORM}.")
    if not hasattr(source, "read_masks"):
        raise InputError(
            f"A {type(source).__name__} is not a scene; give a path, a URL, a rasterio dataset "
            "or (array, transform, crs)."
        )
    if source.closed:
        raise InputError(f"{shown(source.name)} has been closed; give its path, or keep it open.")
    is_plain = type(source) is rasterio.DatasetReader and not source.options
    if is_plain and (os.path.isfile(source.name) or is_remote(source.name)):
        return source.name
    copy = scratch_folder() / "scene.tif"
    rasterio.shutil.copy(source, copy, driver="GTiff", tiled=True, bigtiff="IF_SAFER")
    return copy


def _saved_array(scene: Sequence[Any]) -> Location:
    """The bands may come first or last. The masked pixels of a masked array have no data."""
    if len(scene) != 3 or not isinstance(scene[1], Affine):
        raise InputError(f"The array has no usable georeference; {_ARRAY_FORM}.")
    pixels, transform, crs = scene
    if pixels.ndim == 2:
        pixels = pixels[None]
    elif pixels.ndim == 3 and pixels.shape[2] < pixels.shape[0]:
        pixels = pixels.transpose(2, 0, 1)
    if pixels.ndim != 3 or not pixels.size or len(pixels) > limits.BANDS:
        raise InputError(
            f"An array of shape {scene[0].shape} is not an image; give (bands, rows, columns) "
            "or (rows, columns, bands)."
        )
    if pixels.dtype.kind not in "biuf":
        raise InputError(f"An array of {pixels.dtype} is not an image; give numbers.")
    dtype = {"bool": "uint8", "float16": "float32"}.get(pixels.dtype.name, pixels.dtype.name)
    path, (count, height, width) = scratch_folder() / "array.tif", pixels.shape
    wkt = None if crs is None else crs_tools.parse(str(crs)).to_wkt()
    options = {"tiled": True, "bigtiff": "IF_SAFER", "photometric": "MINISBLACK"}
    profile = ("GTiff", width, height, count, wkt, transform, dtype)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", *profile, **options) as file,
    ):
        file.write(np.ma.getdata(pixels).astype(dtype, copy=False))
        if np.ma.is_masked(pixels):
            file.write_mask(~np.ma.getmaskarray(pixels).all(axis=0))
    return path
