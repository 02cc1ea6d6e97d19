"""An outline is the one that was asked for, and squaring closes no gap."""

import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from tests.support import (
    CRS,
    ORIGIN,
    blurred,
    fingerprint,
    read_buildings,
    red_roofs_picture,
    run_json,
    write_raster,
)


def test_vectorize_takes_the_outline_of_the_run_unless_another_is_named(red_roofs):
    house = shapely.affinity.rotate(shapely.box(30, 30, 90, 70), 20)
    scene = write_raster("scene.tif", red_roofs_picture(blurred([house], (120, 120))))
    expected = {}
    for outline in ("regular", "raw"):
        options = {"probability": f"{outline}.tif", "outlining": bldgx.Outlining(outline=outline)}
        result = bldgx.predict(scene, f"{outline}.gpkg", model="fast", **options)
        expected[outline] = fingerprint(read_buildings(result))
    assert expected["regular"] != expected["raw"]
    for named, outline in ((None, "raw"), ("regular", "regular")):
        outlining = bldgx.Outlining(outline=named) if named else bldgx.Outlining()
        result = bldgx.vectorize("raw.tif", overwrite=True, outlining=outlining)
        assert fingerprint(read_buildings(result)) == expected[outline]
        result.output.unlink()
        run_json("vectorize", "raw.tif", *(["--outline", named] if named else []))
        assert fingerprint(read_buildings(result)) == expected[outline]


@pytest.mark.parametrize("gap", [0.03, 0.12, 0.25, 0.5])
@pytest.mark.parametrize("angle", [0, 33])
def test_squaring_closes_no_gap_and_keeps_shared_walls(gap, angle):
    wests = [0, 8, 16 + gap, 24 + 2 * gap, 32 + 2 * gap]
    row = [shapely.Polygon([(x, 0), (x + 8, 0.3), (x + 8, 11), (x, 11.4)]) for x in wests]
    layer = geopandas.GeoSeries(row, crs=CRS).rotate(angle, (0, 0)).translate(*ORIGIN)
    result = bldgx.measure(layer, outline="regular")
    after = np.array(result.to_geodataframe().geometry)
    distances = shapely.distance(after[:-1], after[1:])
    assert result.squared == 5
    assert distances[[0, 3]].max() < 1e-6 and distances[[1, 2]].min() >= 0.499 * min(gap, 0.3)
    assert shapely.area(after) == pytest.approx(layer.area.to_numpy(), rel=0.08)
    assert (shapely.area(after) / shapely.area(shapely.oriented_envelope(after))).min() > 0.97


def test_squaring_keeps_a_gap_between_houses_that_a_third_one_joins():
    left = shapely.Polygon([(0, 0), (10, 0), (10, 12), (0, 12.5)])
    right = shapely.Polygon([(10.15, 0), (20, 0), (20, 12.4), (10.15, 12)])
    layer = geopandas.GeoSeries([left, right, shapely.box(0, -8, 20, 0)], crs=CRS)
    result = bldgx.measure(layer.translate(*ORIGIN), outline="regular")
    left, right, joining = result.to_geodataframe().geometry
    assert result.squared == 3 and left.distance(right) > 0.07
    assert max(left.distance(joining), right.distance(joining)) < 1e-6
