import csv
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from bldgx.counting import survey
from tests.support import CRS, ORIGIN, TRANSFORM, run, run_json, write_polygons, write_raster


def placed(shapes):
    return geopandas.GeoSeries(shapes, crs=CRS).translate(*ORIGIN)


random = np.random.default_rng(0)
PLOTS = [
    (x, y) for x in range(2, 580, 24) for y in range(2, 580, 24) if random.random() < 0.3 + x / 900
]
IS_MERGED = random.random(len(PLOTS)) < 0.4
TRUE = placed([shapely.box(x + d, y, x + d + 8, y + 10) for x, y in PLOTS for d in (0, 8)])
FOUND = placed(
    [
        shape
        for (x, y), is_merged in zip(PLOTS, IS_MERGED, strict=True)
        for shape in (
            [shapely.box(x, y, x + 17, y + 10)]
            if is_merged
            else [shapely.box(x + d, y, x + d + 8, y + 10.5) for d in (0, 8)]
        )
    ]
)
AREA = placed([shapely.box(0, 0, 600, 600)])


def test_each_building_counts_in_one_zone_and_names_stay_text():
    zones = placed(
        [shapely.box(0, 0, 200, 600), shapely.box(200, 0, 400, 600), shapely.box(900, 0, 999, 99)]
    )
    write_polygons(
        "zones.gpkg",
        zones.to_crs(4326),
        4326,
        name=["=1+1", "Süd, alt", "<b>"],
        buildings=[1, 2, 3],
    )
    result = bldgx.count(FOUND, "zones.csv", zones="zones.gpkg")
    with Path("zones.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    east = FOUND.centroid.x - ORIGIN[0]
    assert [row["name"] for row in rows] == ["'=1+1", "Süd, alt", "<b>"]
    assert [int(row["buildings"]) for row in rows] == [
        (east < 200).sum(),
        east.between(200, 400).sum(),
        0,
    ]
    assert (result.buildings, result.outside_zones, result.checked) == (
        len(FOUND),
        (east > 400).sum(),
        False,
    )
    assert float(rows[0]["per_km2"]) == pytest.approx((east < 200).sum() / 0.12, rel=2e-3)
    assert rows[0]["zone_buildings"] == "1"
    page = bldgx.count(FOUND, "s.html", zones="zones.gpkg").output.read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<b>" not in page and "unchecked" in page


def test_a_grid_is_in_true_metres_whatever_the_crs():
    cells = bldgx.count(FOUND.to_crs(3857), "grid.gpkg", grid=100).to_geodataframe()
    assert (len(cells), cells.buildings.sum(), set(cells.area)) == (36, len(FOUND), {10_000})
    assert cells.area_m2.sum() == pytest.approx(FOUND.area.sum(), rel=2e-3)
    assert "unchecked" in run("count", write_polygons("found.gpkg", FOUND)).stdout


def test_a_sample_gives_intervals_that_hold_the_truth():
    write_polygons("found.gpkg", FOUND)
    cells = bldgx.sample("found.gpkg", aoi=AREA, seed=1).to_geodataframe()
    assert cells.equals(bldgx.sample(FOUND, "again.gpkg", aoi=AREA, seed=1).to_geodataframe())
    write_polygons("true.gpkg", TRUE[TRUE.intersects(cells.union_all())].to_crs(4326), 4326)
    result = run_json(
        "count",
        "found.gpkg",
        "--sample",
        "found_cells.gpkg",
        "--truth",
        "true.gpkg",
        "-o",
        "s.html",
    )
    right = 2 * (~IS_MERGED).sum()
    assert len(FOUND) < result["low"] < len(TRUE) < result["high"] < 1.2 * len(TRUE)
    assert result["precision_low"] < right / len(FOUND) < result["precision_high"]
    assert result["recall_low"] < right / len(TRUE) < result["recall_high"]
    assert (result["cells"], result["warnings"]) == (30, [])
    assert f"between {result['low']:,} and {result['high']:,}" in Path("s.html").read_text(
        encoding="utf-8"
    )


def test_checking_every_cell_gives_the_exact_count():
    cells = bldgx.sample(FOUND, aoi=AREA, size=200).output
    result = bldgx.count(FOUND, sample=cells, truth=TRUE)
    assert (result.low, result.estimate, result.high, result.more_cells) == (len(TRUE),) * 3 + (0,)


def test_intervals_hold_the_truth_in_most_draws_even_where_errors_are_rare():
    cells, random = np.indices((15, 15)).reshape(2, -1).T, np.random.default_rng(0)
    found = random.poisson(random.gamma(1, 3, len(cells)))
    for error_rate in (0.02, 0.4):
        true = found + random.poisson(error_rate * (found + 0.2))
        chances = survey.inclusion_chances(found + 1.0, 30)
        draws = (survey.draw(cells, chances, random) for _ in range(300))
        intervals = np.array(
            [survey.total(found.sum(), found[d], true[d], chances[d]) for d in draws]
        )
        assert intervals[:, 0].mean() == pytest.approx(true.sum(), rel=0.01)
        assert np.mean((intervals[:, 1] <= true.sum()) & (true.sum() <= intervals[:, 2])) > 0.92


def test_doubtful_checking_is_named():
    cells = bldgx.sample(FOUND, aoi=AREA).to_geodataframe()
    with pytest.raises(bldgx.InputError, match="seem unchecked"):
        bldgx.count(FOUND, sample=cells, truth=FOUND)
    assert not bldgx.count(FOUND, sample=cells.assign(checked=True), truth=FOUND).warnings
    few = bldgx.count(FOUND, sample=cells.assign(checked=cells.cell <= 8), truth=TRUE)
    assert few.cells == 8 and "too few" in few.warnings[1]
    assert few.low < len(TRUE) < few.high
    with pytest.raises(bldgx.InputError, match="has been corrected since"):
        bldgx.count(TRUE, sample=cells, truth=TRUE)
    with pytest.raises(bldgx.InputError, match="not drawn by bldgx sample"):
        bldgx.count(FOUND, sample=AREA, truth=TRUE)


def test_cells_lie_only_where_there_is_imagery():
    pixels = np.random.default_rng(0).integers(40, 200, (3, 1000, 1000), "uint8")
    pixels[:, :, 500:] = 0
    write_raster("half.tif", pixels, TRANSFORM @ TRANSFORM.translation(0, -1000), nodata=0)
    result = bldgx.sample(FOUND, image="half.tif", cells=10)
    assert result.to_geodataframe().total_bounds[2] < ORIGIN[0] + 151
    assert "lie outside half.tif" in result.warnings[0]


def test_a_filter_that_drops_buildings_drawn_by_hand_is_refused():
    found = geopandas.GeoDataFrame({"area_m2": FOUND.area}, geometry=FOUND)
    true = geopandas.GeoDataFrame({"area_m2": TRUE.area}, geometry=TRUE)
    cells = bldgx.sample(found, "cells.gpkg", aoi=AREA).output

    true.loc[:4, "area_m2"] = 10
    assert bldgx.count(found, sample=cells, truth=true, where="area_m2 > 20").checked
    true.loc[5:11, "area_m2"] = None
    with pytest.raises(bldgx.InputError, match="leaves out 7 buildings"):
        bldgx.count(found, sample=cells, truth=true, where="area_m2 > 20")
    assert bldgx.count(
        found, sample=cells, truth=true, where="area_m2 > 20 OR area_m2 IS NULL"
    ).checked
