"""Each click keeps a building of its own, and no mark leaves a slit or a spike."""

from contextlib import suppress

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bldgx
from tests.support import CRS, assert_tidy, on_map, read_buildings, write_raster

# A terrace of two houses under one kind of roof, with a faint line between them, in pixels.
WEST, EAST = shapely.box(40, 50, 62, 76), shapely.box(62, 50, 84, 76)


@pytest.fixture(scope="module")
def terrace(tmp_path_factory):
    pixels = np.random.default_rng(0).normal([[[80]], [[110]], [[60]]], 4, (3, 128, 128))
    pixels[:, 50:76, 40:84] = [[[170]], [[90]], [[70]]]
    pixels[:, 50:76, 62:84] += 14
    return write_raster(tmp_path_factory.mktemp("terrace") / "a.tif", pixels.astype(np.uint8))


def layer_of(*shapes):
    return geopandas.GeoDataFrame({"id": range(len(shapes))}, geometry=list(shapes), crs=CRS)


def opened(buildings, image):
    return bldgx.Corrector(buildings, image=image, model="fast")


def saved(corrector):
    return read_buildings(corrector.save("out.gpkg", overwrite=True))


def assert_held(frame, clicks):
    numbers, holders = frame.sindex.query(np.array(clicks, object), "intersects")
    assert sorted(numbers) == list(range(len(clicks)))
    assert len(set(holders)) == len(clicks) and frame.corrected.iloc[holders].all()


def grown(shape, metres):
    return shape.buffer(metres, join_style="mitre")


@settings(max_examples=6)
@given(
    corner=st.tuples(st.integers(0, 250), st.integers(0, 250)),
    places=st.lists(st.tuples(st.floats(1, 70), st.floats(1, 70)), min_size=10, max_size=10),
    is_one_block=st.booleans(),
)
def test_each_followed_click_has_a_building_of_its_own(found, suburb, corner, places, is_one_block):
    block = on_map(shapely.box(*corner, *np.add(corner, 70)))
    followed = []
    with opened(layer_of(block) if is_one_block else found, suburb) as corrector:
        for click in map(on_map, shapely.points(np.add(places, corner))):
            with suppress(bldgx.InputError):
                corrector.mark("add", click)
                followed.append(click)
        after = saved(corrector)
    assert_tidy(after)
    assert_held(after, followed)
    assert after.corrected.sum() == len(followed) > 0


@pytest.mark.parametrize("metres", [0, 0.3, 3])
def test_a_second_click_on_a_house_is_reported(found, house, suburb, metres):
    click = house.geometry.centroid
    with opened(found, suburb) as corrector:
        (drawn,) = corrector.mark("add", click).after
        with pytest.raises(bldgx.InputError, match="earlier add marks this building"):
            corrector.mark("add", shapely.affinity.translate(click, metres))
        after = saved(corrector)
    assert after[after.corrected].geometry.tolist() == [drawn]


@pytest.mark.parametrize("name", [None, "a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.fgb"])
def test_an_outline_that_a_click_drew_too_large_is_divided(terrace, name):
    houses = [on_map(WEST), on_map(EAST)]
    clicks = [house.centroid for house in houses]
    with opened(layer_of(on_map(WEST | EAST)), terrace) as corrector:
        (drawn,) = corrector.mark("add", clicks[0]).after
        assert drawn.contains(clicks[1])
        if name:
            corrector.save(name)
        else:
            corrector.mark("add", clicks[1])
            after = saved(corrector)
    if name:
        marks = geopandas.GeoDataFrame({"action": ["add"] * 2}, geometry=clicks, crs=CRS)
        result = bldgx.correct(name, "out.gpkg", image=terrace, marks=marks, model="fast")
        assert [mark.number for mark in result.failed] == [1]
        after = result.to_geodataframe().to_crs(CRS)
    assert_held(after, clicks)
    for house in houses:
        assert (after.intersection(house).area / after.union(house).area).max() > 0.75


def test_a_click_gives_way_to_a_remove_a_merge_and_a_box(terrace):
    west, east = on_map(WEST).centroid, on_map(EAST).centroid
    with opened(layer_of(on_map(WEST | EAST)), terrace) as corrector:
        corrector.mark("add", west)
        corrector.mark("remove", west)
        for click in (west, east):
            corrector.mark("add", click)
        assert_held(saved(corrector), [west, east])
        (whole,) = corrector.mark("merge", shapely.LineString([west, east])).after
        assert whole.contains(west) and whole.contains(east)
        corrector.mark("add", on_map(WEST))
        assert_held(saved(corrector), [west, east])
        corrector.mark("add", on_map(EAST))
        assert len(saved(corrector)) == 2


def test_what_is_left_of_an_outline_is_not_corrected(house, suburb):
    corners = np.array(house.geometry.exterior.coords[:2])
    along = (corners[1] - corners[0]) / np.hypot(*(corners[1] - corners[0]))
    pool = shapely.affinity.translate(house.geometry, *(3.5 * along))
    layer = layer_of(house.geometry.union(pool).convex_hull).assign(corrected=True)
    with opened(layer, suburb) as corrector:
        corrector.mark("add", house.geometry.centroid)
        after = saved(corrector)
    assert len(after) == 2
    assert after.corrected.tolist() == after.contains(house.geometry.centroid).tolist()


def placed(shape, degrees):
    """From metres around the origin to the terrace."""
    turned = shapely.affinity.rotate(shape, degrees, origin=(0, 0))
    return shapely.affinity.translate(turned, *on_map(shapely.Point(64, 64)).coords[0])


@settings(max_examples=12)
@given(
    gap=st.floats(0, 1.8),
    splay=st.floats(0, 9),
    shift=st.floats(-3, 3),
    notch=st.floats(0, 0.8),
    degrees=st.floats(0, 90),
)
@example(gap=0, splay=3, shift=0, notch=0, degrees=0)
@example(gap=0, splay=0, shift=0, notch=0.3, degrees=20)
@example(gap=1.5, splay=0, shift=0, notch=0.6, degrees=0)
def test_a_merge_leaves_no_slit_and_no_hole(terrace, gap, splay, shift, notch, degrees):
    west = shapely.box(-7, 0, 0, 9) - shapely.box(-notch - 1e-3, 3, 1, 6)
    east = shapely.affinity.rotate(shapely.box(0, 0, 6, 9), -splay, origin=(0, 0))
    east = shapely.affinity.translate(east, gap + 0.16 * max(-shift, 0) * (splay > 0), shift)
    parts = [placed(part, degrees) for part in (west, east)]
    with opened(layer_of(*parts), terrace) as corrector:
        (whole,) = corrector.mark("merge", shapely.LineString(shapely.centroid(parts))).after
    assert not whole.interiors
    assert grown(grown(whole, 0.4), -0.4).area - whole.area < 0.02
    assert whole.intersection(shapely.union_all(parts)).area > 0.9 * sum(shapely.area(parts))


@settings(max_examples=12)
@given(x=st.floats(-1.2, 1.2), tilt=st.floats(-14, 14), degrees=st.floats(0, 90))
@example(x=0.2, tilt=0, degrees=0)
@example(x=0, tilt=10.6, degrees=1)
@example(x=0.001, tilt=14, degrees=60)
def test_a_split_beside_an_inner_corner_leaves_no_spike(terrace, x, tilt, degrees):
    whole = placed(shapely.box(-8, -6, 0, 6) | shapely.box(0, -6, 7, 0), degrees)
    line = shapely.affinity.rotate(shapely.LineString([(-x, -7), (-x, 7)]), tilt)
    with opened(layer_of(whole), terrace) as corrector:
        parts = corrector.mark("split", placed(line, degrees)).after
        assert_tidy(saved(corrector))
    assert len(parts) == 2
    assert shapely.union_all(parts).symmetric_difference(whole).area < 0.02
    for part in parts:
        assert part.difference(grown(grown(part, -0.3), 0.301)).area < 1e-6
        assert grown(grown(part, 0.1), -0.1).length == pytest.approx(part.length, abs=0.01)


def test_a_line_that_clips_a_corner_splits_nothing(terrace):
    line = shapely.LineString([(0, 0.2), (20, -1.5)])
    with (
        opened(layer_of(placed(shapely.box(-8, 0, 1, 6), 0)), terrace) as corrector,
        pytest.raises(bldgx.InputError, match="cuts no building"),
    ):
        corrector.mark("split", placed(line, 0))
