"""The manual's commands run as printed. What a reader does by hand is done between them."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import geopandas
import numpy as np
import pandas
import pytest
import rasterio.features
import shapely

import bldgx
from tests.support import TRANSFORM, cut_into_sheets, on_map, read_buildings, run, write_polygons

ROOT = Path(__file__).parents[1]


def follow(page):
    """Runs a page's next block of commands each time that it is advanced."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    for block in re.findall(r"(?s)```sh\n(.*?)```", text):
        for line in block.splitlines():
            done = run(*shlex.split(line)[1:])
            assert done.returncode == 0, f"{line}\n{done.stderr}"
        yield done.stdout


def test_the_tutorial(here, monkeypatch):
    monkeypatch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(here / "qgis"))
    list(follow("tutorial.md"))
    assert bldgx.evaluate("mine.gpkg", "found.gpkg").pixels.iou > 0.75


def test_updating_a_cadastre(suburb, suburb_result):
    shutil.copy(suburb, "ortho.tif")
    found = read_buildings(suburb_result)
    is_detached = np.bincount(found.sindex.query(found.buffer(3), "intersects")[0]) == 1
    built = found[is_detached].query("area_m2 > 90 and not truncated").geometry[:2]
    known = found.geometry.drop(built.index).translate(2, 1)
    write_polygons("cadastre.gpkg", known, building_id=[f"B{n:04}" for n in range(len(known))])
    write_polygons("parcels.gpkg", [on_map(shapely.box(0, 0, 950, 950))], nr=[7])
    steps = follow("update-a-cadastre.md")
    next(steps)
    changes = geopandas.read_file("changes.gpkg", layer="changes")
    is_built = changes.intersects(shapely.union_all(built.representative_point()))
    changes["decision"] = np.where(is_built, "accept", "reject")
    changes.to_file("changes.gpkg", layer="changes")
    list(steps)
    ids = geopandas.read_file("cadastre_new.gpkg", layer="cadastre").building_id
    assert list(ids) == [f"B{n:04}" for n in range(len(found))]
    assert list(geopandas.read_file("cadastre_new.gpkg", layer="edits").edit) == ["added"] * 2
    assert pandas.read_csv("changes.csv")[["status", "zone_nr"]].values.tolist() == [["new", 7]] * 2
    assert '"2 changes"' in Path("changes.html").read_text(encoding="utf-8")


def test_counting_a_settlement(suburb):
    shutil.copy(suburb, "drone.tif")
    halves = [on_map(shapely.box(left, 0, left + 475, 950)) for left in (0, 475)]
    write_polygons("wards.gpkg", halves, name=["West", "East"])
    steps = follow("count-a-settlement.md")
    next(steps), next(steps)
    found = geopandas.read_file("found.gpkg", layer="buildings")
    houses = found.representative_point()
    is_double = found.area_m2 > found.area_m2.quantile(0.8)
    pandas.concat([houses, houses[is_double].translate(1)]).to_file("dots.gpkg")
    cells = geopandas.read_file("cells.gpkg", layer="cells")
    cells.assign(checked=True).to_file("cells.gpkg", layer="cells")
    next(steps)
    wards = pandas.read_csv("wards.csv")
    assert (list(wards.name), wards.buildings.sum()) == (["West", "East"], len(found))
    assert wards.low.sum() <= len(found) + is_double.sum() <= wards.high.sum()
    page = Path("statement.html").read_text(encoding="utf-8")
    assert f"about {wards.estimate.sum()} buildings" in page and "image/jpeg" in page
    assert "the first 30 are kept" in next(steps)


def test_mapping_a_county(here, suburb, suburb_pixels, suburb_result):
    roofs = rasterio.features.rasterize(
        read_buildings(suburb_result).geometry, (950, 950), transform=TRANSFORM
    )
    cut_into_sheets(suburb_pixels, here / "sheets", 500)
    cut_into_sheets((100 + 6 * roofs[None]).astype("float32"), here / "surface", 500)
    write_polygons("county_border.gpkg", [on_map(shapely.box(0, 0, 950, 950))])
    write_polygons("trial.gpkg", [on_map(shapely.box(300, 300, 700, 700))])
    steps = follow("map-a-county.md")
    next(steps), next(steps)
    shutil.copy("trial_found.gpkg", "trial_checked.gpkg")
    list(steps)
    county = geopandas.read_file("county.gpkg", layer="buildings")
    assert len(county) == bldgx.predict(suburb, reading=bldgx.Reading(dsm="surface")).buildings
    assert county.height_m.median() == pytest.approx(6, abs=0.2)
    assert len(json.loads(Path("county.city.json").read_bytes())["CityObjects"]) >= len(county)
    assert "Instance F1" in Path("quality.html").read_text(encoding="utf-8")


def test_the_light_install_lacks_only_what_training_and_frames_need():
    full, light = (
        tomllib.loads((ROOT / name).read_text())["project"]
        for name in ("pyproject.toml", "light/pyproject.toml")
    )
    assert (full["name"], light["name"]) == ("bldgx", "bldgx-light")
    assert set(light["dependencies"]) < set(full["dependencies"])
    left_out = {
        re.match(r"\w+", need)[0] for need in {*full["dependencies"]} - {*light["dependencies"]}
    }
    assert left_out == {"torch", "matplotlib", "huggingface_hub", "geopandas"}
    assert light["optional-dependencies"]["cluster"] == full["optional-dependencies"]["cluster"]
    assert all(light[key] == full[key] for key in ("scripts", "requires-python"))
