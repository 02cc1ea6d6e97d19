"""Prints how well `vectorize` draws `delft/val`, and what a large point cloud costs to read."""

import argparse
import sys
import tempfile
from itertools import product
from pathlib import Path

import geopandas
import laspy
import numpy as np
import shapely
from scipy.spatial import KDTree

import bldgx
from benchmarks.bench import BLDGX, measure, row

_CRS = "EPSG:28992"
_READ = "import laspy, sys; sum(map(len, laspy.open(sys.argv[1]).chunk_iterator(10**6)))"


def score_delft(site: Path, folder: Path) -> tuple[float, float]:
    """Return the IoU with the base map, and the share of heights that are within 0.6 m.

    The true height is that of the median roof point over the ground points nearest to it.
    """
    found = bldgx.vectorize(site / "cloud.laz", folder / "delft.gpkg", crs=_CRS).to_geodataframe()
    area, true = (
        geopandas.read_file(site / f"{name}.geojson").union_all() for name in ("aoi", "register")
    )
    drawn, true, cloud = found.union_all() & area, true & area, laspy.read(site / "cloud.laz")
    roof, ground = (cloud.xyz[cloud.classification == kind] for kind in (6, 2))
    above = roof[:, 2] - np.median(
        ground[KDTree(ground[:, :2]).query(roof[:, :2], 8)[1], 2], axis=1
    )
    found = found[found.intersects(area)]
    medians = [
        np.median(above[shapely.contains_xy(shape, *roof[:, :2].T)]) for shape in found.geometry
    ]
    return (drawn & true).area / (drawn | true).area, (abs(found.height_m - medians) <= 0.6).mean()


def write_large(source: Path, path: Path, side: int) -> int:
    """Repeat the cloud in a square, and return the number of points."""
    cloud = laspy.read(source)
    x, y = cloud.X.copy(), cloud.Y.copy()
    with laspy.open(path, "w", header=cloud.header) as writer:
        for across, up in product(range(side), repeat=2):
            cloud.points.X, cloud.points.Y = x + across * np.ptp(x), y + up * np.ptp(y)
            writer.write_points(cloud.points)
    return side**2 * len(x)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.clouds", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--sides", nargs="+", type=int, default=[4, 13], help="in copies of delft")
    arguments = parser.parse_args()
    site = arguments.data / "delft/val"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("IoU {:.1%}, heights within 0.6 m {:.1%}".format(*score_delft(site, folder)))
        for side in arguments.sides:
            count = write_large(site / "cloud.laz", cloud := folder / "large.laz", side)
            # Two houses in opposite corners make bldgx read all of the cloud.
            with laspy.open(cloud) as reader:
                corners = shapely.points([reader.header.mins[:2] + 20, reader.header.maxs[:2] - 20])
            geopandas.GeoSeries(shapely.buffer(corners, 5), crs=_CRS).to_file(
                two := folder / "two.gpkg"
            )
            output = ["-o", folder / "out.gpkg", "--overwrite"]
            row(f"{count:,} points, laspy alone", measure(sys.executable, "-c", _READ, cloud))
            row("`measure --dsm`", measure(*BLDGX, "measure", two, "--dsm", cloud, *output))
            row("`vectorize`", measure(*BLDGX, "vectorize", cloud, "--crs", _CRS, *output))


if __name__ == "__main__":
    main()
