"""No outline that bldgx draws has an edge under 30 cm, in any CRS and at any pixel size."""

import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bldgx
from bldgx.footprints.outlines.short_edges import without_short_edges
from tests.support import (
    CRS,
    ORIGIN,
    assert_tidy,
    blurred,
    read_buildings,
    smooth_noise,
    write_raster,
)


def shortest_edge(frame):
    """On the ground, in a layer that lies near the central meridian of ``CRS``."""
    rings = shapely.get_rings(frame.to_crs(CRS).explode().geometry.values)
    return min(np.hypot(*np.diff(shapely.get_coordinates(ring), axis=0).T).min() for ring in rings)


def town(seed):
    """Touching houses in metres, each a little turned and set back from the last."""
    random = np.random.default_rng(seed)
    houses = [
        shapely.affinity.rotate(shapely.box(x, y, x + 7.2, y + 8.2), random.normal(0, 4))
        for x, y in np.mgrid[4:32:7, 4:28:8].reshape(2, -1).T + random.normal(0, 0.25, (12, 2))
    ]
    return geopandas.GeoSeries(houses).rotate(random.uniform(-10, 10), (18, 16))


def town_raster(seed, size):
    houses = town(seed).scale(1 / size, 1 / size, origin=(0, 0))
    shape, walls = (round(34 / size), round(38 / size)), houses.exterior.buffer(0.4 / size)
    return np.stack([blurred(houses, shape), blurred(walls, shape, 0.8)])


def outlined(planes, size, outline, *, in_degrees=False):
    transform, crs = Affine(size, 0, ORIGIN[0], 0, -size, ORIGIN[1]), CRS
    if in_degrees:
        transform, crs = Affine(size / 111_000, 0, 15, 0, -size / 111_000, 50), "EPSG:4326"
    write_raster("p.tif", planes, transform, crs)
    outlining = bldgx.Outlining(outline=outline)
    return read_buildings(bldgx.vectorize("p.tif", overwrite=True, outlining=outlining))


@pytest.mark.parametrize("outline", ["regular", "simplified"])
@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([0.1, 0.18, 0.3, 0.5]),
    is_town=st.booleans(),
    in_degrees=st.booleans(),
)
def test_found_outlines_have_no_short_edge_and_share_their_vertices(
    outline, seed, size, is_town, in_degrees
):
    noise = np.stack([smooth_noise(seed + band, (100, 120), 0.9 / size) for band in range(2)])
    planes = town_raster(seed, size) if is_town else noise
    found = outlined(planes, size, outline, in_degrees=in_degrees)
    assert shortest_edge(found) >= 0.3
    assert_tidy(found.to_crs(CRS))
    assert shapely.coverage_is_valid(found.geometry.values)


@pytest.mark.parametrize("outline", ["regular", "simplified"])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_cells_of_a_large_cluster_leave_no_short_edge(monkeypatch, outline, seed):
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._LARGEST_WHOLE", 100)
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._CELL", 64)
    found = outlined(town_raster(seed, 0.18), 0.18, outline)
    assert len(found) >= 12 and shortest_edge(found) >= 0.3
    assert_tidy(found)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), crs=st.sampled_from([CRS, 4326]))
@example(seed=19, crs=CRS)
def test_squared_polygons_have_no_short_edge(seed, crs):
    drawn = town(seed).buffer(-0.5).buffer(0.5, 2).translate(*ORIGIN).set_crs(CRS).to_crs(crs)
    result = bldgx.measure(drawn, outline="regular", overwrite=True)
    assert result.squared == 12 and shortest_edge(result.to_geodataframe()) >= 0.3
    after = result.to_geodataframe().geometry.to_numpy()
    assert shapely.is_valid(after).all()
    assert shapely.union_all(after).area / shapely.area(after).sum() == pytest.approx(1, abs=1e-8)


@given(setback=st.floats(0.01, 0.3), turn=st.floats(0, 6), angle=st.floats(0, 360))
def test_a_corner_beside_a_neighbour_s_joins_it_and_both_houses_keep_their_angles(
    setback, turn, angle
):
    rise = 8 * np.tan(np.radians(turn))
    left = shapely.Polygon([(0, 0), (9, 0), (9, setback), (9, 6), (9, 10), (0, 10)])
    right = shapely.Polygon([(9, setback), (17, setback + rise), (17, 6), (9, 6)])
    before = geopandas.GeoSeries([left, right]).rotate(angle, (0, 0)).to_numpy()
    after = without_short_edges(before, np.eye(2))
    assert shapely.get_num_coordinates(after).tolist() == [6, 5]
    assert after[0].intersection(after[1]).length >= 6 - setback - 1e-9
    for old, new in zip(shapely.simplify(before, 1e-6), shapely.simplify(after, 1e-6), strict=True):
        walls = [np.diff(shapely.get_coordinates(shape) @ (1, 1j)) for shape in (old, new)]
        turns = np.abs(np.angle(walls[0][:, None] / walls[1]))
        assert turns.min(axis=0).max() < 1e-6


def test_a_fixed_neighbour_keeps_its_wall_and_the_user_s_own_short_edge_stays():
    neighbour = shapely.box(9, 0.1, 17, 10)
    old = shapely.Polygon([(0, -5), (9, -5), (9, 10), (0.1, 10), (0, 9.9)])
    part = shapely.Polygon([(0, 0), (9, 0), (9, 0.1), (9, 10), (0.1, 10), (0, 9.9)])
    (after,) = without_short_edges(
        np.array([part]), np.eye(2), np.array([neighbour]), old=np.array([old])
    )
    assert after.equals(shapely.Polygon([(0, 0.1), (9, 0.1), (9, 10), (0.1, 10), (0, 9.9)]))


@pytest.mark.parametrize(("miss", "crs"), [(0.25, CRS), (-0.1, 4326)])
def test_a_split_beside_a_neighbour_s_corner_ends_on_it(suburb, miss, crs):
    def placed(*shapes):
        return geopandas.GeoSeries(shapes, crs=CRS).translate(ORIGIN[0] + 20, ORIGIN[1] - 40)

    layer = placed(shapely.box(0, 0, 20, 10), shapely.box(10, 10, 20, 18)).to_crs(crs)
    line = placed(shapely.LineString([(10 + miss, 1), (10 + miss, 9)]))
    marks = geopandas.GeoDataFrame({"action": ["split"]}, geometry=line)
    after = bldgx.correct(
        layer, "out.gpkg", image=suburb, marks=marks, model="fast", overwrite=True
    ).to_geodataframe()
    assert after.geometry[1].equals_exact(layer[1], 0) and shortest_edge(after) >= 0.3
    assert after.to_crs(CRS).area.tolist() == pytest.approx([100, 80, 100], abs=0.01)


def test_the_sides_of_a_slit_that_closes_get_the_same_vertices():
    back = shapely.Polygon([(0, 0), (0, -9), (18, -9), (18, 0), (9.2, 0), (9, 0)])
    before = np.array([back, shapely.box(0, 0, 9, 10), shapely.box(9.2, 0, 18, 6)])
    after = without_short_edges(before, np.eye(2))
    assert after[1].intersection(after[2]).length == 6 and shapely.coverage_is_valid(after)


@given(angle=st.floats(0, 360))
def test_a_thin_tail_does_not_become_a_spike_of_no_width(angle):
    house = shapely.affinity.rotate(shapely.box(0, 0, 9, 9) | shapely.box(9, 0, 11, 0.2), angle)
    (after,) = without_short_edges(np.array([house]), np.eye(2))
    assert after.is_valid and after.minimum_clearance > 0.01
