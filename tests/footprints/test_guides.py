"""A guide decides where a building ends, and the imagery what is one. Lengths are in metres."""

from itertools import pairwise
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box
from shapely.affinity import translate

import bldgx
from bldgx.inference.saved_run import Journal
from tests.support import (
    CRS,
    ORIGIN,
    PIXEL,
    assert_tidy,
    blurred,
    fingerprint,
    on_map,
    read_buildings,
    red_roofs_picture,
    run,
    run_json,
    smooth_noise,
    write_polygons,
    write_raster,
)

METRES = Affine(1, 0, ORIGIN[0], 0, -1, ORIGIN[1])
SIZE = (400, 400)
# The model sees no wall between these houses.
TERRACE = [box(left, 20, right, 30) for left, right in pairwise([20, 26, 33, 39, 47])]
LONE_HOUSE = box(70, 60, 80, 68)


def placed(shapes):
    return [on_map(shape, METRES) for shape in shapes]


def write_seen(roofs, walls=(), strength=0.9, size=SIZE):
    """Write the probabilities of these roofs, with an edge along their rim and on the walls."""

    def plane(shapes):
        return blurred([on_map(shape, Affine.scale(1 / PIXEL)) for shape in shapes], size, 0.8)

    edge = plane([shapely.union_all(roofs).boundary.buffer(0.4)])
    if len(walls):
        edge = np.maximum(edge, strength * plane(shapely.buffer(walls, 0.5)))
    return write_raster("seen.tif", np.stack([plane(roofs), edge]))


def guided(shapes, kind=None, **options):
    ids = [f"g{number}" for number in range(len(shapes))]
    guide = write_polygons("guide.gpkg", placed(shapes), ref=ids)
    result = bldgx.vectorize("seen.tif", guide=guide, guide_is=kind, overwrite=True, **options)
    assert_tidy(found := read_buildings(result))
    return found, result


def assert_found(found, expected, least_iou=0.8):
    """``expected`` lists each building with its guide's id."""
    assert len(found) == len(expected)
    for shape, guide_id in expected:
        shape = on_map(shape, METRES)
        ious = found.intersection(shape).area / found.union(shape).area
        assert ious.max() > least_iou
        assert found.guide_id.fillna("")[ious.idxmax()] == guide_id


def numbered(shapes):
    return [(shape, f"g{number}") for number, shape in enumerate(shapes)]


def wall_at(x, top=20, bottom=30):
    return shapely.LineString([(x, top), (x, bottom)])


def village(seed):
    """Return pairs of houses that touch, each pair at a place of its own."""
    random, houses = np.random.default_rng(seed), []
    for x, y in np.ndindex(4, 5):
        left, top = random.uniform(4, 13, 2) + np.array([28 * x, 22 * y])
        first, second, depth = random.uniform(6, 9, 3)
        houses.append(box(left, top, left + first, top + depth))
        houses.append(box(left + first, top, left + first + second, top + depth))
    return houses


def test_dots_split_what_has_no_wall_and_merge_across_a_ridge():
    write_seen([*TERRACE, LONE_HOUSE], [wall_at(75, 60, 68)])
    assert bldgx.vectorize("seen.tif").buildings == 3
    found, result = guided(shapely.centroid([*TERRACE, LONE_HOUSE]))
    assert_found(found, numbered([*TERRACE, LONE_HOUSE]))
    assert result.inputs[-1].summary == (
        "guide: guide.gpkg: 5 dots; ids from ref; the kind is a guess (--guide-is)"
    )


def test_a_dot_draws_no_building_and_its_lack_removes_none():
    write_seen([TERRACE[0], LONE_HOUSE])
    beside, again, in_a_field = shapely.points([(19.2, 25), (19.3, 25.2), (100, 100)])
    found, _ = guided([beside, again, in_a_field], "dots")
    assert_found(found, [(TERRACE[0], "g0"), (LONE_HOUSE, "")])


def test_one_dot_does_not_swallow_a_street():
    street = [box(5 + 8 * n, 20, 13 + 8 * n, 30) for n in range(12)]
    write_seen(street, [wall_at(13 + 8 * n) for n in range(11)])
    assert len(guided([street[0].centroid], "dots")[0]) >= 10


def test_a_house_that_the_scene_cuts_keeps_its_wall():
    houses = [box(-10, 20, 4, 30), box(4, 20, 12, 30)]
    write_seen(houses, [wall_at(4)])
    found, _ = guided(shapely.centroid(houses), "dots")
    assert_found(found, [(box(0, 20, 4, 30), ""), (houses[1], "g1")])


def test_addresses_split_only_along_what_is_seen_and_never_merge():
    write_seen([*TERRACE, LONE_HOUSE], [wall_at(33)], strength=0.35)
    assert bldgx.vectorize("seen.tif").buildings == 2
    flats = shapely.points([(23, 25), (23, 25), (29, 25), (36, 19), (44, 25)])
    found, _ = guided(flats, "addresses")
    expected = [(box(20, 20, 33, 30), "g0"), (box(33, 20, 47, 30), "g3"), (LONE_HOUSE, "")]
    assert_found(found, expected)
    write_seen([LONE_HOUSE], [wall_at(75, 60, 68)])
    assert len(guided([shapely.Point(72, 64)], "addresses")[0]) == 2


def test_footprints_are_aligned_and_new_and_demolished_houses_follow_the_imagery():
    houses = village(1)
    write_seen(houses[:-2])
    old = [translate(house, 4, -3) for house in houses[2:]]
    found, result = guided(old)
    new = (shapely.union_all(houses[:2]), "")
    assert_found(found, [*numbered(houses[2:-2]), new], 0.75)
    assert result.inputs[-1].kind == "footprints"
    assert float(result.inputs[-1].values.split()[-2]) == pytest.approx(5, abs=0.4)


def test_a_new_house_against_an_old_one_is_found_by_its_wall():
    write_seen(TERRACE[:2], [wall_at(26)])
    assert_found(guided(TERRACE[:1], "footprints")[0], [(TERRACE[0], "g0"), (TERRACE[1], "")])


def test_parcels_cut_a_terrace_and_eaves_make_no_sliver():
    write_seen([*TERRACE, LONE_HOUSE])
    plots = [box(house.bounds[0], 10, house.bounds[2], 50) for house in TERRACE]
    found, result = guided([*plots, box(60, 50, 79, 80), box(79, 50, 100, 80)])
    assert_found(found, numbered([*TERRACE, LONE_HOUSE]), 0.85)
    assert result.inputs[-1].kind == "parcels"


def test_parcels_that_lie_some_metres_off_are_moved():
    houses = village(3)
    write_seen(houses, [shapely.boundary(house) for house in houses], strength=0.3)
    plots = [
        box(left - 3 * (n % 2 == 0), top - 2, right + 3 * (n % 2), bottom + 3)
        for n, (left, top, right, bottom) in enumerate(shapely.bounds(houses))
    ]
    found, result = guided([translate(plot, 4, 0) for plot in plots], "parcels")
    assert "moved by" in result.inputs[-1].values
    assert_found(found, numbered(houses))


def test_one_footprint_for_each_row_erases_no_wall():
    rows = [box(10 + 7 * n, y, 31 + 7 * n, y + 9) for n, y in enumerate(range(5, 110, 15))]
    walls = [wall_at(x + 7 * n, y, b) for x, y, _, b in shapely.bounds(rows) for n in (1, 2)]
    write_seen(rows, walls)
    found, _ = guided(rows, "footprints")
    assert sorted(found.guide_id) == sorted(3 * [f"g{n}" for n in range(len(rows))])


def test_flats_are_not_taken_for_dots_and_doors_are_followed():
    houses = [shapely.union_all(pair) for pair in np.reshape(village(1), (-1, 2))]
    write_seen(houses)
    steps = [(x, y) for x in (-4, 0, 4) for y in (-2, 2)]
    flats = [translate(house.centroid, *step) for house in houses[:6] for step in steps]
    found, result = guided([*flats, *shapely.centroid(houses[6:])])
    assert (len(found), result.inputs[-1].kind) == (len(houses), "addresses")
    doors = [shapely.Point(house.centroid.x, house.bounds[1]) for house in houses]
    assert_found(guided(doors, "addresses")[0], numbered(houses))


def test_addresses_on_a_mask_point_to_dots():
    write_raster("seen.tif", np.pad(np.ones((30, 90), "uint8"), 60))
    assert "--guide-is dots" in guided(shapely.centroid(TERRACE), "addresses")[1].warnings[-1]


def test_rows_of_terraces_fit_their_parcels_though_no_wall_is_seen():
    houses = [box(x, y, x + 6, y + 9) for x in range(30, 90, 6) for y in range(14, 290, 28)]
    write_seen(houses, size=(1000, 400))
    plots = [
        box(x, top - 3, right, bottom + 12) for x, top, right, bottom in shapely.bounds(houses)
    ]
    assert_found(guided(plots)[0], numbered(houses))


@pytest.mark.parametrize("walls", [(), (40,)])
def test_a_hall_on_several_parcels_is_cut_only_at_a_wall(walls):
    write_seen([box(20, 20, 80, 45)], [wall_at(x, 20, 45) for x in walls], strength=0.35)
    found, _ = guided([box(x, 10, x + 20, 60) for x in (0, 20, 40, 60)], "parcels")
    assert sorted(found.area.round(-2)) == ([500, 1000] if walls else [1500])


def test_two_houses_on_one_parcel_stay_two():
    write_seen([*TERRACE[:2], LONE_HOUSE], [wall_at(26)], strength=1)
    found, _ = guided([box(0, 0, 100, 100)], "parcels")
    assert_found(found, [(house, "g0") for house in (*TERRACE[:2], LONE_HOUSE)])


@pytest.mark.parametrize("kind", ["dots", "footprints", "parcels"])
def test_a_guide_that_does_not_fit_changes_nothing(kind):
    write_seen(village(1))
    random = np.random.default_rng(0)
    points = shapely.points(random.uniform(0, 120, (60, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points)))
    shapes = {"dots": points, "footprints": shapely.buffer(points, 4), "parcels": cells}[kind]
    found, result = guided(shapes, kind)
    assert fingerprint(found) == fingerprint(read_buildings(bldgx.vectorize("seen.tif", "a.gpkg")))
    assert found.guide_id.isna().all()
    assert "no better than chance" in result.warnings[-1]


def test_a_guide_of_another_place_is_named():
    write_seen(TERRACE)
    found, result = guided([shapely.Point(9000, 9000)])
    assert len(found) == 1
    assert result.warnings == ["guide.gpkg has nothing on the imagery, so it guides nothing."]


def test_points_are_addresses_if_many_houses_lack_one_or_a_field_says_so():
    write_seen(houses := village(1))
    assert guided(shapely.centroid(houses))[1].inputs[-1].kind == "dots"
    assert guided(shapely.centroid(houses[:28]))[1].inputs[-1].kind == "addresses"
    write_polygons("a.shp", placed(shapely.centroid(houses)), Hausnummer=["1"] * len(houses))
    assert bldgx.vectorize("seen.tif", "a.gpkg", guide="a.shp").inputs[-1].kind == "addresses"


def write_dots(name):
    dots = geopandas.GeoSeries(placed(shapely.centroid(TERRACE)), crs=CRS)
    ids, degrees = [f"g{number}" for number in range(4)], dots.to_crs(4326)
    if name == "spreadsheet.csv":
        rows = [f"{n};{dot.y:.8f};{dot.x:.8f}" for n, dot in zip(ids, degrees, strict=True)]
        text = "\r\n".join(["Survey of May", "ID;Latitude;Longitude", *rows])
        Path(name).write_text(text.replace(".", ","), encoding="utf-8-sig")
    elif name == "metres.csv":
        rows = [f"{dot.x},{dot.y},{n}" for n, dot in zip(ids, dots, strict=True)]
        Path(name).write_text("\n".join(["X,Y,id", *rows]))
    elif name == "swapped.geojson":
        write_polygons(name, shapely.transform(np.array(degrees), np.fliplr), 4326, id=ids)
    else:
        write_polygons(name, [shapely.MultiPoint([dot]) for dot in degrees], 4326, id=ids)


@pytest.mark.parametrize("name", ["spreadsheet.csv", "metres.csv", "swapped.geojson", "multi.fgb"])
def test_dots_as_they_are_saved(name):
    write_seen(TERRACE)
    write_dots(name)
    assert_found(read_buildings(bldgx.vectorize("seen.tif", guide=name)), numbered(TERRACE))


def test_the_options_choose_the_layer_the_features_and_the_ids():
    write_seen(TERRACE)
    write_polygons("town.gpkg", placed([LONE_HOUSE]), layer="buildings")
    points = placed(shapely.centroid([*TERRACE, box(20, 20, 22, 22)]))
    write_polygons("town.gpkg", points, layer="survey", tag=list("abcde"), use=[1, 1, 1, 1, 0])
    options = ["--layer", "survey", "--where", "use = 1", "--id-field", "tag"]
    said = run_json("vectorize", "seen.tif", "--guide", "town.gpkg", "--guide-is", "dots", *options)
    assert sorted(geopandas.read_file(said["output"], layer="buildings").guide_id) == list("abcd")
    assert said["inputs"][-1]["skipped"] == {"by the filter": 1}


def test_a_demolished_footprint_does_not_cut_its_successor():
    write_seen(TERRACE[:2])
    shapes = placed([*TERRACE[:2], box(20, 20, 33, 30)])
    write_polygons("old.gpkg", shapes, ref=list("abc"), status=["demolished"] * 2 + ["in use"])
    result = bldgx.vectorize("seen.tif", guide="old.gpkg", where="status = 'in use'")
    assert_found(read_buildings(result), [(box(20, 20, 33, 30), "c")])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--guide-is", "dots"], "give --guide too"),
        (["--guide", "plots.gpkg", "--guide-is", "roads"], "one of dots, addresses"),
        (["--guide", "plots.gpkg", "--guide-is", "dots"], "no point"),
        (["--guide", "plots.gpkg", "--id-field", "nr"], "has no field nr"),
        (["--guide", "plots.gpkg", "-o", "plots.gpkg", "--overwrite"], "is also an input"),
    ],
)
def test_what_is_refused(options, cause):
    write_seen(TERRACE)
    write_polygons("plots.gpkg", placed(TERRACE))
    done = run("vectorize", "seen.tif", *options)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_a_large_guide_is_read_in_strips_with_the_same_result(monkeypatch):
    write_seen(houses := village(2))
    whole, _ = guided(houses)
    monkeypatch.setattr("bldgx.footprints.guides.source._STRIP_BYTES", 1000)
    monkeypatch.setattr("bldgx.footprints.guides.source._STRIP_PIXELS", 50_000)
    in_strips, result = guided(houses)
    assert in_strips.equals(whole)
    assert result.inputs[-1].features == len(houses)


def random_guide(kind, seed):
    points = shapely.points(np.random.default_rng(seed).uniform(0, 260 * PIXEL, (120, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points)))
    shapes = {"footprints": shapely.buffer(cells, -0.5), "parcels": cells}.get(kind, points)
    return geopandas.GeoSeries(placed(shapes), crs=CRS)


@pytest.fixture
def any_guide_fits(monkeypatch):
    monkeypatch.setattr("bldgx.footprints.guides.fitting.fits", lambda *_, **__: True)


def described(frame):
    return fingerprint(frame), sorted(zip(frame["id"], frame.guide_id.fillna(""), strict=True))


@pytest.mark.parametrize("kind", ["dots", "addresses", "footprints", "parcels"])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), block=st.integers(1, 2))
def test_blocks_change_nothing_and_vectorize_agrees(red_roofs, any_guide_fits, kind, seed, block):
    write_raster("scene.tif", red_roofs_picture(smooth_noise(seed, (230, 260), 7) ** 2))
    options = {"guide": random_guide(kind, seed), "guide_is": kind}
    running = bldgx.Running(tile=64, overlap=16, block=32)
    whole = bldgx.predict(
        "scene.tif",
        model="fast",
        probability="seen.tif",
        running=running,
        overwrite=True,
        **options,
    ).to_geodataframe()
    running = bldgx.Running(tile=64, overlap=16, block=block)
    cut = bldgx.find_buildings("scene.tif", model="fast", running=running, progress=True, **options)
    again = bldgx.vectorize("seen.tif", overwrite=True, **options).to_geodataframe()
    assert whole.guide_id.notna().any()
    assert described(cut) == described(whole) == described(again)
    assert_tidy(cut)


def test_no_tile_runs_twice_and_saved_work_fits_only_its_own_guide(
    red_roofs, any_guide_fits, monkeypatch
):
    write_raster("scene.tif", red_roofs_picture(smooth_noise(0, (230, 260), 7) ** 2))
    options = {"model": "fast", "running": bldgx.Running(tile=64, overlap=16, block=1, threads=1)}
    bldgx.predict("scene.tif", "plain.gpkg", **options)
    usual, red_roofs.tiles = len(red_roofs.tiles), []
    whole = bldgx.predict("scene.tif", "whole.gpkg", guide=random_guide("parcels", 0), **options)
    assert len(red_roofs.tiles) == usual
    save = Journal.save

    def fail_halfway(journal, result):
        if result.box.top > 100:
            raise KeyboardInterrupt
        save(journal, result)

    for first_seed in (0, 1):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Journal, "save", fail_halfway)
            guide = random_guide("parcels", first_seed)
            bldgx.predict("scene.tif", guide=guide, overwrite=True, **options)
        result = bldgx.predict(
            "scene.tif", guide=random_guide("parcels", 0), overwrite=True, **options
        )
        assert (result.resumed > 0) == (first_seed == 0)
        assert described(result.to_geodataframe()) == described(whole.to_geodataframe())


def test_a_cluster_too_large_to_hold_is_guided_too(monkeypatch):
    write_seen(TERRACE)
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._LARGEST_WHOLE", 100)
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._CELL", 100)
    assert_found(guided(shapely.centroid(TERRACE))[0], numbered(TERRACE))


@pytest.mark.parametrize(("side", "expected"), [(3.6, 36), (9, 18)])
def test_faint_walls_part_small_houses_and_not_large_ones(side, expected):
    """Every other wall is too faint for the usual markers."""
    pixels = round(side / PIXEL)
    building, edge = np.zeros((2, 6 * pixels + 40, 6 * pixels + 40), "float32")
    building[20:-20, 20:-20] = 1
    for line in range(7):
        at = np.s_[19 + line * pixels : 21 + line * pixels]
        edge[at] = 0.9
        edge[:, at] = np.maximum(edge[:, at], 0.45 if line % 2 else 0.9)
    planes = [cv2.GaussianBlur(plane, (0, 0), 0.5) for plane in (building, edge)]
    seen = write_raster("seen.tif", np.stack(planes))
    assert bldgx.vectorize(seen, outlining=bldgx.Outlining(high=0.8)).buildings == expected
