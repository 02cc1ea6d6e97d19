import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity

import bldgx
from tests.support import (
    DATA,
    PIXEL,
    TRANSFORM,
    assert_tidy,
    blurred,
    needs_data,
    on_map,
    read_buildings,
    smooth_noise,
    write_raster,
)

SHAPES = {
    "rectangle": shapely.box(0, 0, 52, 28),
    "L": shapely.box(0, 0, 56, 48) - shapely.box(24, 22, 60, 60),
    "T": shapely.box(0, 0, 64, 22) | shapely.box(21, 10, 43, 52),
    "U": shapely.box(0, 0, 64, 48) - shapely.box(20, 20, 44, 60),
}


def outlined(probability, outline="regular", **raster):
    write_raster("p.tif", probability, **raster)
    result = bldgx.vectorize("p.tif", overwrite=True, outlining=bldgx.Outlining(outline=outline))
    return read_buildings(result)


def centred(shape, angle=0, at=(64, 64)):
    turned = affinity.rotate(shape, angle)
    return affinity.translate(turned, at[0] - turned.centroid.x, at[1] - turned.centroid.y)


def corners(polygon):
    return len(polygon.exterior.coords) - 1


@pytest.mark.parametrize("name", SHAPES)
@settings(max_examples=25)
@given(angle=st.floats(0, 360), sigma=st.floats(0.6, 1.8), scale=st.floats(0.7, 1.3))
def test_drawn_shapes_get_their_true_corners(name, angle, sigma, scale):
    truth = centred(affinity.scale(SHAPES[name], scale, scale), angle)
    (found,) = outlined(blurred([truth], (128, 128), sigma)).geometry
    assert corners(found) == corners(truth)
    assert found.hausdorff_distance(on_map(truth)) < PIXEL / 2


@given(angle=st.floats(0, 90))
def test_a_hard_mask_gives_a_rectangle(angle):
    truth = centred(SHAPES["rectangle"], angle)
    (found,) = outlined((blurred([truth], (128, 128), 0.3) > 0.5).astype("uint8")).geometry
    assert corners(found) == 4


@pytest.mark.parametrize("radius", [7, 15, 45])
def test_a_round_tank_stays_round(radius):
    truth = shapely.Point(64.3, 63.8).buffer(radius, 32)
    (found,) = outlined(blurred([truth], (128, 128))).geometry
    assert corners(found) >= 16
    assert found.hausdorff_distance(on_map(truth)) < PIXEL / 2


@pytest.mark.parametrize(
    ("truth", "count"),
    [
        (shapely.Polygon([(0, 0), (70, 0), (70, 22), (45, 50), (0, 50)]), 5),
        (shapely.Polygon([(0, 0), (80, 0), (20, 55)]), 3),
        (shapely.box(0, 0, 80, 70) - shapely.box(25, 22, 55, 48), 4),
    ],
)
def test_diagonals_and_courtyards_are_kept(truth, count):
    truth = centred(truth, 17)
    (found,) = outlined(blurred([truth], (128, 128))).geometry
    assert (corners(found), len(found.interiors)) == (count, len(truth.interiors))
    assert found.hausdorff_distance(on_map(truth)) < PIXEL


@given(angle=st.floats(0, 360))
def test_a_curved_end_stays_curved(angle):
    truth = centred(shapely.box(0, -28, 50, 28) | shapely.Point(50, 0).buffer(28, 32), angle)
    (found,) = outlined(blurred([truth], (128, 128))).geometry
    assert corners(found) > 9
    assert found.hausdorff_distance(on_map(truth)) < 1.2 * PIXEL


@given(angle=st.floats(0, 180))
def test_terraced_houses_share_their_walls(angle):
    row = centred(
        shapely.GeometryCollection([shapely.box(x, 0, x + 24, 36) for x in (0, 24, 48)]), angle
    )
    houses = list(row.geoms)
    edge = blurred([house.exterior.buffer(1.5) for house in houses], (128, 128), 0.8)
    found = outlined(np.stack([blurred(houses, (128, 128)), edge]))
    assert [corners(house) for house in found.geometry] == [4, 4, 4]
    assert_tidy(found)
    whole = found.union_all()
    assert whole.geom_type == "Polygon"
    assert not whole.interiors


@pytest.mark.parametrize("outline", ["regular", "simplified", "raw"])
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), grain=st.floats(0.8, 6))
def test_any_probabilities_give_valid_polygons_that_do_not_overlap(outline, seed, grain):
    planes = [smooth_noise(seed, (90, 110), grain), smooth_noise(seed + 1, (90, 110), grain)]
    found = outlined(np.stack(planes), outline)
    assert len(found)
    assert_tidy(found)
    assert found.within(on_map(shapely.box(0, 0, 110, 90)).buffer(1e-6)).all()


@needs_data
def test_a_dense_town_gives_valid_polygons_that_do_not_overlap():
    found = read_buildings(bldgx.predict(DATA / "banepa/val/images/centre-east.tif"))
    assert len(found) > 300
    assert_tidy(found)


@given(seed=st.integers(0, 10**6), grain=st.floats(0.4, 3))
def test_raw_outlines_are_exactly_the_pixels(seed, grain):
    mask = (smooth_noise(seed, (40, 50), grain) > 0.5).astype("uint8")
    found = outlined(mask, "raw")
    rows, columns = np.nonzero(mask)
    pixels = on_map(shapely.union_all(shapely.box(columns, rows, columns + 1, rows + 1)))
    assert found.union_all().symmetric_difference(pixels).area < 1e-6


def test_corners_are_square_on_the_ground_when_pixels_are_not():
    # At 60 degrees north, a degree of longitude is half a degree of latitude.
    transform = Affine(4e-6, 0, 10, 0, -4e-6, 60)
    truth = centred(affinity.scale(affinity.rotate(SHAPES["rectangle"], 30), 2, 1), at=(80, 50))
    found = outlined(blurred([truth], (100, 160)), transform=transform, crs="EPSG:4326")
    ground = found.to_crs("+proj=aeqd +lat_0=60 +lon_0=10").geometry[0]
    sides = np.diff(np.array(ground.exterior.coords) @ (1, 1j))
    assert np.abs(np.angle(sides[1:] / sides[:-1], deg=True)) == pytest.approx([90] * 3, abs=0.1)
    assert found.area_m2[0] == pytest.approx(ground.area, rel=1e-3)
    assert found.perimeter_m[0] == pytest.approx(ground.length, rel=1e-3)
    assert found.orientation_deg[0] == pytest.approx(120, abs=1)


@given(angle=st.floats(0, 360))
def test_a_thin_tail_goes_and_a_neck_parts_two_houses(angle):
    houses = [shapely.box(0, 0, 30, 26), shapely.box(44, 0, 74, 26)]
    thin = [shapely.box(20, 11, 50, 14), shapely.box(10, 20, 13, 42)]
    building = blurred([centred(shapely.union_all(houses + thin), angle)], (128, 128), 0.8)
    found = outlined(np.stack([building, 0 * building]))
    assert [corners(house) for house in found.geometry] == [4, 4]
    assert found.area_m2.tolist() == pytest.approx([30 * 26 * PIXEL**2] * 2, rel=0.06)


@given(angle=st.floats(0, 180), setback=st.floats(4, 12), turn=st.floats(-3, 3))
def test_staggered_houses_stay_square_and_share_a_straight_wall(angle, setback, turn):
    second = affinity.rotate(shapely.box(28, setback, 56, 36 + setback), turn)
    houses = list(
        centred(shapely.GeometryCollection([shapely.box(0, 0, 29, 36), second]), angle).geoms
    )
    edge = blurred([house.exterior.buffer(1.5) for house in houses], (128, 128), 0.8)
    found = outlined(np.stack([blurred(houses, (128, 128)), edge]))
    assert_tidy(found)
    for house in found.simplify(1e-6):
        assert house.area == pytest.approx(house.minimum_rotated_rectangle.area, rel=1e-3)
    assert found.geometry[0].intersection(found.geometry[1]).length > (32 - setback) * PIXEL


@given(seed=st.integers(0, 10**6), angle=st.floats(0, 90))
@settings(max_examples=8)
def test_a_hall_with_a_wavering_edge_gets_a_few_long_walls(seed, angle):
    hall = blurred([centred(shapely.box(0, 0, 300, 160), angle, (200, 200))], (400, 400), 2.5)
    wavering = hall + (smooth_noise(seed, (400, 400), 5) - 0.5) * hall * (1 - hall) * 2.4
    (found,) = outlined(wavering.clip(0, 1)).geometry
    assert corners(found) <= 6


@pytest.mark.parametrize(("size", "count"), [(0.18, 4), (0.5, 6)])
def test_a_small_step_is_a_wall_only_where_its_pixels_span_a_metre(size, count):
    truth = centred(shapely.box(0, 0, 60, 30) | shapely.box(30, 0, 60, 33), 20)
    transform = Affine(size, 0, TRANSFORM.c, 0, -size, TRANSFORM.f)
    (found,) = outlined(blurred([truth], (128, 128)), transform=transform).geometry
    assert corners(found) == count
