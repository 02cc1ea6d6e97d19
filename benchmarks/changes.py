"""Prints how well ``compare`` finds made-up and real changes."""

import argparse
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas
import rasterio
import shapely
from rasterio.features import rasterize
from shapely import affinity

import bldgx
from bldgx.reading.kinds import read_side
from bldgx.reading.labelled.datasets import find_validation
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.selection import Selection

_REMOVED, _PHANTOMS, _SEEDS = 0.12, 40, range(3)
_LEAST_AREA = 25


def _labels(site: Path) -> tuple[Path, geopandas.GeoSeries, shapely.Polygon]:
    """The image, and its buildings and extent in metres."""
    (pair,) = find_validation(site)
    with rasterio.open(pair.image) as image:
        extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs)
    side = read_side(pair.labels, Selection())
    if isinstance(side, Mask):
        shapes = geopandas.GeoSeries(side.raster.grid.to_map(side.regions()[0]), crs=extent.crs)
    else:
        shapes = geopandas.GeoSeries(side.geometries, crs=side.crs)
    crs = extent.estimate_utm_crs() if extent.crs.to_epsg() == 3857 else extent.crs
    return Path(pair.image), shapes.to_crs(crs), extent.to_crs(crs)[0]


def _phantoms(
    random: np.random.Generator, shapes: geopandas.GeoSeries, extent: shapely.Polygon
) -> list:
    taken, found = shapes.union_all(), []
    for x, y in random.uniform(extent.bounds[:2], extent.bounds[2:], (20_000, 2)):
        width, depth = random.uniform(3.5, 7, 2)
        house = affinity.rotate(
            shapely.box(x - width, y - depth, x + width, y + depth), random.uniform(0, 90)
        )
        if (
            len(found) < _PHANTOMS
            and extent.contains(house.buffer(3))
            and not taken.dwithin(house, 3)
        ):
            found.append(house)
            taken |= house
    return found


def _hits(rows: geopandas.GeoDataFrame, true: geopandas.GeoSeries) -> np.ndarray:
    """Rows that lie on a true change, all rows, true changes under a row, and all true changes."""
    right = rows.intersection(true.union_all()).area > rows.area / 2
    found = true.intersection(rows.union_all()).area > true.area / 2
    return np.array([right.sum(), len(rows), found.sum(), len(true)])


def _f1(counts: np.ndarray) -> str:
    precision, recall = counts[0] / counts[1], counts[2] / counts[3]
    score = 200 * precision * recall / (precision + recall)
    return f"{score:.1f} (precision {precision:.0%}, recall {recall:.0%})"


def register(site: Path, work: Path, model: str) -> None:
    image, shapes, extent = _labels(site)
    seen = work / f"{site.parent.name}.tif"
    if not seen.exists():
        bldgx.predict(image, seen.with_suffix(".gpkg"), model=model, probability=seen)
    axis = int(np.ptp(np.reshape(extent.bounds, (2, 2)), axis=0).argmax())
    start, stop = extent.bounds[axis::2]
    shifts = {
        "5 m": lambda xy: np.tile([4.0, -3.0], (len(xy), 1)),
        "0 to 6 m": lambda xy: np.outer((xy[:, axis] - start) / (stop - start), [4.8, -3.6]),
    }
    for name, shift in shifts.items():
        counts, errors = {"new": 0, "gone": 0}, []
        for seed in _SEEDS:
            random, large = np.random.default_rng(seed), shapes.index[shapes.area > 40]
            removed = random.choice(large, round(_REMOVED * len(large)), replace=False)
            phantoms = geopandas.GeoSeries(_phantoms(random, shapes, extent), crs=shapes.crs)
            before = pandas.concat([shapes.drop(removed), phantoms])
            moved = before.transform(lambda xy, shift=shift: xy - shift(xy))
            result = bldgx.compare(
                seen, moved, work / "changes.gpkg", min_area=_LEAST_AREA, overwrite=True
            )
            rows = result.to_geodataframe().to_crs(shapes.crs)
            for status, true in (("new", shapes[removed]), ("gone", phantoms)):
                counts[status] += _hits(rows[rows.status == status], true)
            true_shift = np.median(shift(before.centroid.get_coordinates().to_numpy()), axis=0)
            errors.append(np.hypot(*(true_shift - result.offset_m)))
        print(
            f"{site.parent.name}, shifted {name}: new F1 {_f1(counts['new'])}, "
            f"gone F1 {_f1(counts['gone'])}, shift off by {max(errors):.2f} m"
        )


def flights(site: Path, work: Path, model: str) -> None:
    counts = np.zeros((2, 2))
    for truth in sorted((site / "changed").iterdir()):
        sides = [work / f"{kind}-{truth.name}" for kind in ("after", "before")]
        for kind, seen in zip(("after", "before"), sides, strict=True):
            if not seen.exists():
                bldgx.predict(
                    site / kind / truth.name,
                    seen.with_suffix(".gpkg"),
                    model=model,
                    probability=seen,
                )
        rows = bldgx.compare(*sides, work / "changes.gpkg", overwrite=True).to_geodataframe()
        with rasterio.open(truth) as mask:
            changed = mask.read(1) > 0
            shapes = rows.geometry[rows.status.isin(["new", "gone"])]
            found = (
                rasterize(shapes, mask.shape, transform=mask.transform) > 0
                if len(shapes)
                else changed & False
            )
        np.add.at(counts, (found * 1, changed * 1), 1)
    right = counts[1, 1]
    print(f"levir: pixel F1 {_f1(np.array([right, counts[1].sum(), right, counts[:, 1].sum()]))}")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.changes", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--model", default="accurate")
    parser.add_argument("--work", type=Path, help="keep the predictions in this folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for site in ("christchurch", "banepa"):
            register(arguments.data / site / "val", arguments.work or Path(folder), arguments.model)
        flights(arguments.data / "levir/val", arguments.work or Path(folder), arguments.model)


if __name__ == "__main__":
    main()
