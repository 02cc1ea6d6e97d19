"""Finding, comparing and counting, each from its start to its result in the panel."""

import re
from pathlib import Path
from types import SimpleNamespace

import geopandas
import pytest
import shapely

import bldgx
from tests.qgis.launching import in_desktop, needs_desktop, only_once
from tests.support import on_map, read_buildings, write_polygons, write_raster

pytestmark = needs_desktop


def do_the_jobs(here, suburb_pixels):
    scene = write_raster(here / "scene.tif", suburb_pixels[:, :700, :700])
    found = read_buildings(bldgx.predict(scene, "all.gpkg", model="fast"))
    whole = found[~found.truncated & (found.area > 100)].sort_values("quality", ascending=False)
    west, south, east, north = (grown := whole.geometry.iloc[0]).bounds
    half = grown & shapely.box(west, south, (west + east) / 2, north)
    write_polygons("cadastre.gpkg", [half, *found.geometry.drop(whole.index[:3])])
    halves = [on_map(shapely.box(left, 0, left + 350, 700)) for left in (0, 350)]
    write_polygons("zones.gpkg", halves)
    bldgx.sample("all.gpkg", "cells.gpkg", cells=5, size=20)
    write_polygons("dots.gpkg", found.centroid[:1])
    bldgx.install_plugin()
    plan = {"scene": scene, "register": here / "cadastre.gpkg"}
    plan |= {name: here / f"{name}.gpkg" for name in ("zones", "all", "cells", "dots")}
    return SimpleNamespace(
        seen=in_desktop(here, "in_jobs.py", plan), found=found, project=here / "project"
    )


@pytest.fixture(scope="module")
def jobs(tmp_path_factory, suburb_pixels):
    return only_once(tmp_path_factory, do_the_jobs, suburb_pixels)


def decisions(jobs, step):
    return sorted(row["decision"] for row in jobs.seen[step]["features"] if "decision" in row)


def test_results_lie_beside_the_project_and_replace_nothing(jobs):
    # One building of the first result is removed in a later step.
    for name, removed in (("scene_buildings", 1), ("scene_buildings_2", 0)):
        assert jobs.seen["found again"]["layers"][name].startswith(f"{jobs.project / name}.gpkg")
        saved = geopandas.read_file(jobs.project / f"{name}.gpkg", layer="buildings")
        assert len(saved) == len(jobs.found) - removed


def test_finding_leads_to_the_review(jobs):
    assert len(jobs.seen["found"]["features"]) == len(jobs.found)
    assert f"Found {len(jobs.found)} buildings" in jobs.seen["found"]["status"]


def test_the_found_buildings_are_those_to_count(jobs):
    assert jobs.seen["to be counted"] == "scene_buildings"


def test_every_algorithm_takes_a_layer_with_an_unsaved_building(jobs):
    counts = jobs.seen["algorithms"]
    assert jobs.seen["unsaved"]["undo"] == 2
    assert [said for said in counts.values() if isinstance(said, str)] == []
    assert {counts[name] for name in ("count", "statement", "measure", "deliver")} == {
        len(jobs.found)
    }


def test_a_job_says_what_it_lacks(jobs):
    assert jobs.seen["nothing to update"]["status"] == "Choose the changes first."


def test_a_change_is_described_in_words(jobs):
    assert re.fullmatch(r"A .* of \d+ m².*\. The change is .*real\.", jobs.seen["change"]["status"])


def test_a_change_that_is_off_the_screen_is_shown_and_not_decided(jobs):
    shown = jobs.seen["off the screen"]
    assert decisions(jobs, "off the screen") == []
    assert shapely.from_wkt(shown["view"]).contains(shapely.from_wkt(jobs.seen["change"]["stop"]))


def test_a_held_key_decides_one_change(jobs):
    assert decisions(jobs, "held") == ["reject"]


def test_undo_leads_back_to_the_change(jobs):
    assert decisions(jobs, "taken back") == []
    assert (
        jobs.seen["taken back"]["view"] == jobs.seen["change"]["view"] != jobs.seen["held"]["view"]
    )


def test_a_third_key_separates(jobs):
    assert decisions(jobs, "decided") == ["accept", "accept", "separate"]
    assert jobs.seen["decided"]["progress"] == "3 of 3 changes decided"


def test_a_decided_change_has_a_badge_on_the_map(jobs):
    assert jobs.seen["badge"] == [0, 192, 96] != jobs.seen["hidden badge"]


def test_update_loads_the_register_in_its_style_and_the_edits_in_theirs(jobs):
    assert len(set(jobs.seen["styles"].values())) == 1
    assert [row["edit"] for row in jobs.seen["edits"]] == ["added"] * 3
    assert "added" in jobs.seen["edit styles"]


def test_a_count_without_cells_gives_no_interval(jobs):
    assert "This count is unchecked" in jobs.seen["unchecked"]["status"]


def test_dots_in_every_cell_give_the_true_number(jobs):
    said = re.search(
        r"about (\d+) \(95% interval: (\d+) to (\d+)\)", jobs.seen["counted"]["status"]
    )
    estimate, low, high = map(int, said.groups())
    assert low <= len(jobs.found) <= high
    assert estimate == pytest.approx(len(jobs.found), abs=2)


def test_a_later_correction_does_not_void_the_checked_cells(jobs):
    first, again = (jobs.seen[step]["status"] for step in ("counted", "counted again"))
    assert jobs.seen["left after the correction"] == len(jobs.found) - 1
    assert again.partition("The statement")[0] == first.partition("The statement")[0]


def test_drawing_again_adds_cells_and_keeps_the_work(jobs):
    before, after = jobs.seen["enlarged unsaved"], jobs.seen["enlarged"]
    assert before["status"].startswith("Save your work first")
    assert (before["progress"], after["progress"]) == ("2 of 5 cells done", "2 of 35 cells done")
    assert len(after["features"]) == len(before["features"]) == 2


def test_undo_unticks_a_cell(jobs):
    done, total = map(int, re.findall(r"\d+", jobs.seen["last cell undone"]["progress"]))
    assert done == total - 1


def test_the_ticks_are_saved_with_the_dots(jobs):
    assert jobs.seen["cells are saved"]
    assert geopandas.read_file(
        jobs.project / "scene_buildings_cells.gpkg", layer="cells"
    ).checked.all()
    dots = geopandas.read_file(jobs.project / "scene_buildings_dots.gpkg")
    assert len(dots) == len(jobs.seen["counted"]["features"]) > 20


def test_outlines_are_checked_in_a_copy_that_is_saved_with_the_ticks(jobs):
    copy = geopandas.read_file(jobs.project / "scene_buildings_truth.gpkg")
    assert len(copy) == len(jobs.found) - 1
    assert "scene_buildings_counts" in jobs.seen["zones counted"]["layers"]
    assert Path(jobs.seen["opened"]).parent == jobs.project


def test_a_reopened_project_goes_on_with_its_cells(jobs):
    assert jobs.seen["reopened"]["progress"] == jobs.seen["outlined"]["progress"]
    assert jobs.seen["reopened"]["progress"].startswith("3 of ")
    assert jobs.seen["zones reopened"] == "zones"
