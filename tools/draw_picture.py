"""Draws the manual's pictures from the demo's scene, into a folder."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

import cv2
import geopandas
import numpy as np
import rasterio
import shapely

import bldgx
from bldgx.review.backdrop import paint_outlines
from tests.qgis.launching import in_desktop

_ZOOM = 3
_QUALITY = [cv2.IMWRITE_JPEG_QUALITY, 85]


def correcting(scene: str, found: geopandas.GeoDataFrame) -> np.ndarray:
    """Three views: two houses under one outline, a click in each, and what the clicks make."""
    houses = found.geometry[~found.truncated & (found.area > 100)]
    first = houses.iloc[len(houses) // 2]
    pair = np.array([first, houses[houses.distance(first).nsmallest(2).idxmax()]])
    block = shapely.union_all(pair).oriented_envelope
    with bldgx.Corrector(geopandas.GeoSeries([block], crs=found.crs), image=scene) as corrector:
        for house in pair:
            corrector.mark("add", house.centroid)
        after = corrector.save("corrected.gpkg").to_geodataframe().geometry.to_numpy()
    with rasterio.open(scene) as file:
        window = file.window(*block.centroid.buffer(24).bounds).round_offsets().round_lengths()
        pixels, inverse = file.read(window=window), ~file.window_transform(window)
    picture = cv2.resize(
        np.dstack(pixels[::-1]), None, fx=_ZOOM, fy=_ZOOM, interpolation=cv2.INTER_CUBIC
    )

    def view(shapes: np.ndarray) -> np.ndarray:
        placed = shapely.transform(shapes, lambda xy: np.column_stack(inverse @ xy.T) * _ZOOM)
        paint_outlines(outlined := picture.copy(), placed, (0, 214, 255), 2)
        return np.pad(outlined, ((0, 0), (4, 4), (0, 0)), constant_values=255)

    clicks = shapely.buffer(shapely.centroid(pair), 0.5)
    return np.hstack([view(np.array([block])), view(np.append(clicks, block)), view(after)])


def panel(scene: str, found: geopandas.GeoDataFrame) -> np.ndarray:
    """The QGIS window in the middle of a review."""
    os.environ["QGIS_CUSTOM_CONFIG_PATH"] = os.path.abspath("qgis")
    bldgx.install_plugin()
    found.to_file(buildings := os.path.abspath("drawn_buildings.gpkg"))
    plan = {"scene": os.path.abspath(scene), "buildings": buildings}
    in_desktop(Path.cwd(), str(Path(__file__).with_name("pose_panel.py")), plan)
    return cv2.resize(cv2.imread("panel.png"), None, fx=0.72, fy=0.72, interpolation=cv2.INTER_AREA)


def draw(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo = bldgx.demo()
        overlay = cv2.imread(str(demo.overlay))
        cv2.imwrite(str(target / "demo.jpg"), overlay[: len(overlay) * 9 // 20], _QUALITY)
        cv2.imwrite(
            str(target / "correcting.jpg"), correcting(demo.scene, demo.to_geodataframe()), _QUALITY
        )
        cv2.imwrite(str(target / "panel.jpg"), panel(demo.scene, demo.to_geodataframe()), _QUALITY)


if __name__ == "__main__":
    draw(Path(sys.argv[1]).absolute())
