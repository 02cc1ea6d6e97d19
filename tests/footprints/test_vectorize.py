import json
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st

import bldgx
from tests.support import (
    PIXEL,
    assert_tidy,
    blurred,
    fingerprint,
    on_map,
    read_buildings,
    smooth_noise,
    write_raster,
)


def vectorized(pixels, raster=None, **outlining):
    write_raster("p.tif", pixels, **(raster or {}))
    return read_buildings(
        bldgx.vectorize("p.tif", overwrite=True, outlining=bldgx.Outlining(**outlining))
    )


@pytest.fixture
def pair_and_ghost():
    probability = np.zeros((60, 120), "float32")
    probability[10:40, 10:70] = 0.95
    probability[10:40, 38:42] = 0.7
    probability[10:40, 85:110] = 0.8
    return probability


def test_markers_above_high_grow_to_low(pair_and_ghost):
    found = vectorized(pair_and_ghost, outline="raw")
    assert len(found) == 2
    assert found.union_all().equals(on_map(shapely.box(10, 10, 70, 40)))


@pytest.mark.parametrize(
    ("outlining", "count"),
    [
        ({"high": 0.75}, 3),
        ({"high": 0.6}, 2),
        ({"high": 0.75, "min_area": 72}, 2),
        ({"low": 0.97}, 0),
    ],
)
def test_thresholds(pair_and_ghost, outlining, count):
    assert len(vectorized(pair_and_ghost, **outlining)) == count


@pytest.mark.parametrize(
    ("dtype", "top", "nodata"),
    [
        ("uint8", 1, None),
        ("uint8", 255, None),
        ("uint8", 1, 255),
        ("uint8", 255, 0),
        ("int16", 1, -1),
        ("float64", 1, np.nan),
    ],
)
def test_masks_of_any_type(dtype, top, nodata):
    mask = np.zeros((50, 50), dtype)
    mask[10:30, 10:40] = top
    mask[40:] = nodata or 0
    found = vectorized(mask, {"nodata": nodata})
    assert list(found.area_m2) == [pytest.approx(600 * PIXEL**2, rel=0.01)]
    assert (found.confidence[0], found.truncated[0]) == (1, False)


def test_truncated_marks_the_scene_edge_and_nodata():
    mask = np.zeros((60, 100), "float32")
    mask[:20, 5:25] = mask[20:40, 40:60] = mask[20:40, 70:90] = 1
    mask[:, 90:] = np.nan
    found = vectorized(mask)
    assert list(found.truncated[np.argsort(found.centroid.x)]) == [True, False, True]


def test_no_buildings_is_an_empty_layer_with_its_schema():
    found = vectorized(np.zeros((30, 30), "uint8"))
    assert len(found) == 0
    assert found.crs == "EPSG:32633"
    assert {"id", "area_m2", "confidence"} <= set(found.columns)


def test_logits_and_photographs_are_refused(suburb):
    with pytest.raises(bldgx.InputError, match="scale them"):
        vectorized(np.linspace(-5, 5, 100, dtype="float32").reshape(10, 10))
    with pytest.raises(bldgx.InputError, match="bldgx predict"):
        bldgx.vectorize(suburb)


def test_it_gives_the_buildings_that_predict_gave(suburb_result):
    again, first = (
        read_buildings(bldgx.vectorize(suburb_result.probability)),
        read_buildings(suburb_result),
    )
    assert len(first) > 50
    assert fingerprint(again) == fingerprint(first)
    assert set(again["id"]) == set(first["id"])
    with rasterio.open(suburb_result.probability) as file:
        assert (file.count, file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"]) == (2, "COG")


def test_a_diagonal_hall_too_large_to_hold_is_one_polygon():
    hall = shapely.LineString([(30, 40), (2500, 2300)]).buffer(20, cap_style="flat")
    (found,) = vectorized(blurred([hall], (2400, 2600))).geometry
    assert found.is_valid
    assert len(found.exterior.coords) == 5
    assert found.hausdorff_distance(on_map(hall)) < PIXEL


def test_a_sprawling_cluster_is_split_like_a_small_one(monkeypatch):
    probability = np.maximum(smooth_noise(3, (300, 300), 6), 0.55)
    whole = vectorized(probability, outline="raw")
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._LARGEST_WHOLE", 100)
    monkeypatch.setattr("bldgx.footprints.stitching.large_clusters._CELL", 128)
    in_cells = vectorized(probability, outline="raw")
    assert len(in_cells) == len(whole) > 20
    assert in_cells.area.sum() == pytest.approx(whole.area.sum(), rel=1e-3)
    assert_tidy(vectorized(probability))


@pytest.mark.parametrize(("edge", "count"), [(0.3, 2), (0.5, 1)])
def test_edge_says_how_faint_a_wall_splits(edge, count):
    planes = np.zeros((2, 60, 80), "float32")
    planes[0, 10:40, 10:70], planes[1, 10:40, 38:42] = 1, 0.4
    assert len(vectorized(planes, edge=edge)) == count


@pytest.mark.parametrize("outline", ["raw", "regular"])
@pytest.mark.parametrize(("gap", "groups"), [(None, 1), (0, 1), (0.7, 2), (0.95, 3)])
def test_gap_says_how_deep_a_dip_sets_neighbours_apart(gap, groups, outline):
    planes = np.zeros((2, 60, 110), "float32")
    planes[0, 10:40, 10:100] = 1
    for column, dip in ((40, 0.6), (70, 0.85)):
        planes[:, 10:40, column - 1 : column + 1] = [[[dip]], [[0.9]]]
    found = vectorized(planes, gap=gap, outline=outline)
    assert len(found) == 3
    assert shapely.get_num_geometries(found.union_all()) == groups
    assert found.area.sum() / PIXEL**2 == pytest.approx(30 * (92 - 2 * groups), rel=0.03)


def test_a_saved_raster_keeps_the_gap_of_its_run(suburb):
    outlining = bldgx.Outlining(gap=1, edge=0.1)
    found = bldgx.predict(suburb, model="fast", probability="p.tif", outlining=outlining)
    kept = read_buildings(bldgx.vectorize("p.tif", "kept.gpkg"))
    closed = read_buildings(bldgx.vectorize("p.tif", outlining=bldgx.Outlining(gap=0)))
    assert fingerprint(kept) == fingerprint(read_buildings(found)) != fingerprint(closed)


def test_a_raster_of_the_first_format_gives_the_gap_stored_beside_its_thresholds(suburb):
    outlining = bldgx.Outlining(gap=1, edge=0.1)
    found = bldgx.predict(suburb, model="fast", probability="p.tif", outlining=outlining)
    with rasterio.open("p.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        assert file.tags()["bldgx_format"] == "2"
        settings = json.loads(file.tags()["bldgx_settings"])
        settings["gap"] = settings["thresholds"].pop("gap")
        file.update_tags(bldgx_format="1", bldgx_settings=json.dumps(settings))
    kept = read_buildings(bldgx.vectorize("p.tif", "kept.gpkg"))
    assert fingerprint(kept) == fingerprint(read_buildings(found))


@given(seed=st.integers(0, 999), outline=st.sampled_from(["raw", "simplified", "regular"]))
def test_outlines_stay_tidy_where_gaps_are_opened(seed, outline):
    building = np.maximum(smooth_noise(seed, (96, 96), 3), 0.55)
    planes = np.stack([building, smooth_noise(seed + 1, (96, 96), 1)])
    assert_tidy(vectorized(planes, gap=0.75, outline=outline))


@given(seed=st.integers(0, 999))
def test_a_gap_leaves_no_slivers(seed):
    building = np.maximum(smooth_noise(seed, (96, 96), 3), 0.55)
    building[::9, ::9] = 1
    assert vectorized(building, gap=1, outline="raw").area.min() > 1.9


@given(wall=st.integers(16, 63), turns=st.integers(0, 3))
def test_houses_part_at_the_wall_and_not_halfway_between_their_markers(wall, turns):
    planes = np.zeros((2, 80, 80), "float32")
    planes[0, 10:40, 2:78] = 0.7
    planes[0, 10:40, 2:8] = planes[0, 10:40, 72:78] = 1
    planes[1, 10:40, wall] = 0.9
    found = vectorized(np.rot90(planes, turns, (1, 2)).copy(), outline="raw")
    widths = sorted(found.area / PIXEL**2 / 30)
    assert widths == pytest.approx(sorted([wall - 1.5, 77.5 - wall]), abs=0.51)


@given(seed=st.integers(0, 999))
def test_splitting_loses_no_pixel(seed):
    building, edge = (
        smooth_noise(seed + step, (96, 96), grain) for step, grain in ((0, 4), (1, 1))
    )
    building = np.where(building > 0.3, 1, 0).astype("float32")
    found = vectorized(np.stack([building, edge]), outline="raw")
    assert found.area.sum() == pytest.approx(building.sum() * PIXEL**2)
    assert_tidy(found)


UNGUARDED = """
import bldgx, bldgx.footprints.mask_run as module, bldgx.core.processes as processes
module._PIXELS_FOR_A_WORKER, module._BLOCK, module.usable_cores = 1, 128, lambda: 3
start, started = processes.Workers._start, []
def noted(workers):
    started.append(worker := start(workers))
    if len(started) == 1:
        worker.kill()
    return worker
processes.Workers._start = noted
import bldgx.footprints.stitching.blocks as blocks
in_place, above = [], blocks.above
blocks.above = lambda *arguments: in_place.append(1) or above(*arguments)
print(*bldgx.vectorize("p.tif", "many.gpkg").warnings)
print(len(in_place))
print(len(started), [worker.poll() is not None for worker in started].count(False))
"""


def test_worker_processes_give_the_same_buildings_to_a_script_without_a_guard():
    write_raster(
        "p.tif", np.stack([smooth_noise(1, (500, 500), 6) ** 4, smooth_noise(2, (500, 500))])
    )
    Path("script.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    warning, in_place, counts = done.stdout.splitlines()
    assert warning.startswith("A worker process died (it ended with the status")
    # Of the 16 blocks, only the one that was given to the killed worker is outlined in place.
    assert in_place == "1"
    assert counts == "4 0"
    alone = read_buildings(bldgx.vectorize("p.tif"))
    assert fingerprint(geopandas.read_file("many.gpkg", layer="buildings")) == fingerprint(alone)


def test_quality_is_the_same_from_stored_probabilities_and_low_for_a_vague_blob(suburb_result):
    found = read_buildings(suburb_result).set_index("id").quality
    again = read_buildings(bldgx.vectorize(suburb_result.probability)).set_index("id").quality
    assert again.sort_index().equals(found.sort_index())
    with rasterio.open(suburb_result.probability) as file:
        tags, seen = file.tags(), file.read()
    blob = blurred([shapely.Point(40, 40).buffer(9)], (80, 80), 3)
    vague = (np.stack([blob, blob * (1 - blob) * 0.4]) * 255).astype("uint8")
    write_raster(
        "vague.tif",
        np.dstack([vague, 0 * vague, seen[:, :80, :300]]),
        edit=lambda raster: raster.update_tags(**tags),
    )
    mixed = read_buildings(bldgx.vectorize("vague.tif"))
    assert mixed.quality[mixed.centroid.x.idxmin()] < 0.6 < found.median()
    assert "quality" not in read_buildings(bldgx.vectorize(write_raster("plain.tif", seen[0])))


def test_percentages_are_read_and_faint_bytes_get_a_warning():
    roof = blurred([shapely.box(10, 10, 40, 30)], (60, 60))
    result = bldgx.vectorize(write_raster("p.tif", (100 * roof).astype("uint8")))
    assert result.area_m2 == pytest.approx(600 * 0.09, rel=0.05)
    result = bldgx.vectorize(write_raster("faint.tif", (70 * roof).astype("uint8")))
    assert result.buildings == 0
    assert any("from 0 to 255" in warning for warning in result.warnings)
