"""The panel's server, asked without QGIS."""

import json

import pytest
import shapely

import bldgx
from bldgx.workflows.serve import answer_all
from tests.support import CRS, on_map, read_buildings, write_raster

NUMBERS = ["area_m2", "confidence", "orientation_deg", "perimeter_m"]
FIELDS = {
    **{name: {"type": "double", "values": []} for name in NUMBERS},
    "truncated": {"type": "bool", "values": []},
    "note": {"type": "string", "values": []},
}


@pytest.fixture
def ask(suburb):
    def answers(*requests, **opening):
        opening = {"image": str(suburb), "image_crs": None, "model": "fast", "crs": CRS, **opening}
        return json.loads(json.dumps(list(answer_all([opening, *requests]))))

    return answers


@pytest.fixture
def house(suburb_result):
    found = read_buildings(suburb_result).query("not truncated and area_m2 > 80")
    return found.sort_values("quality").geometry.iloc[-1]


def rows(shapes, attributes, *, is_settled=False):
    return [[fid, shape.wkb_hex, is_settled, attributes] for fid, shape in enumerate(shapes, 7)]


def mark(action, shape, *buildings, status="standing", clicks=()):
    return {
        "do": "mark",
        "action": action,
        "mark": shape.wkb_hex,
        "buildings": rows(buildings, {"status": status}, is_settled=bool(clicks)),
        "clicks": clicks,
        "fields": FIELDS,
    }


def test_an_added_building_has_the_fields_that_the_layer_has(ask, house):
    (answer,) = ask(mark("add", house.centroid))
    ((parent, outline, values),) = answer["added"]
    outline = shapely.from_wkb(outline)
    assert (outline & house).area / (outline | house).area > 0.75
    assert (parent, sorted(values)) == (None, sorted([*NUMBERS, "corrected", "truncated"]))
    assert values["area_m2"] == pytest.approx(outline.area, rel=0.01)


def test_an_earlier_click_comes_with_the_request(ask, house):
    (first,) = ask(mark("add", house.centroid))
    drawn = shapely.from_wkb(first["added"][0][1])
    (second,) = ask(mark("add", house.centroid, drawn, clicks=[first["click"]]))
    assert "earlier add marks this building" in second["error"]


def test_what_is_left_of_an_outline_is_said_not_to_be_corrected(ask, house):
    block = house.union(shapely.affinity.translate(house.envelope, 15)).convex_hull
    (answer,) = ask(mark("add", house.centroid, block))
    flags = {
        shapely.from_wkb(outline).contains(house.centroid): values.get("corrected")
        for _, outline, values in answer["changed"] + answer["added"]
    }
    assert flags == {True: True, False: False}


def test_a_removed_building_is_named_by_its_number(ask, house):
    (answer,) = ask(mark("remove", house.centroid, house))
    assert (answer["removed"], answer["changed"], answer["added"]) == ([7], [], [])


def test_the_new_part_of_a_split_names_its_parent(ask, house):
    x, y = house.centroid.coords[0]
    (answer,) = ask(mark("split", shapely.LineString([(x, y - 4), (x, y + 4)]), house))
    assert [part[0] for part in answer["changed"] + answer["added"]] == [7, 7]


def test_a_demolished_record_is_no_building(ask, house):
    (answer,) = ask(mark("remove", house.centroid, house, status="demolished"))
    assert "no building at this point" in answer["error"]


def test_the_request_after_a_refused_one_is_answered(ask, house):
    refused, followed = ask(mark("remove", house.centroid), mark("remove", house.centroid, house))
    assert (list(refused), followed["removed"]) == (["error"], [7])


def test_the_candidates_in_view_are_the_roofs_without_an_outline(ask, house, suburb_result):
    found = read_buildings(suburb_result).geometry
    others = rows(found[~found.geom_equals(house)], {})
    (answer,) = ask({"do": "look", "view": house.buffer(25).wkb_hex, "buildings": others})
    ((click, outline),) = shapely.from_wkb(answer["candidates"])
    assert house.contains(click)
    assert (outline & house).area / (outline | house).area > 0.75


def test_a_warning_is_sent_once(ask, house, suburb_pixels):
    grey, add = write_raster("grey.tif", suburb_pixels[0]), mark("add", house.centroid)
    first, second = ask(add, add, image=grey)
    assert "is read as grey" in " ".join(first["warnings"])
    assert second["warnings"] == []


def test_nothing_is_learned_under_what_is_left_of_an_outline(ask, house, monkeypatch):
    def train(*_, aoi, **__):
        raise bldgx.InputError(f"{shapely.area(aoi.geometries).sum():.0f} m2")

    monkeypatch.setattr(bldgx, "train", train)
    area = house.buffer(10)
    shapes = {"labels": [house.wkb_hex], "done": [area.wkb_hex], "unsure": [house.wkb_hex]}
    (answer,) = ask({"do": "learn", "area": area.wkb_hex, "minutes": 1, "output": "a", **shapes})
    assert answer == {"error": f"{area.area - house.area:.0f} m2"}


@pytest.mark.parametrize("has_torch", [True, False])
def test_learning_that_gains_nothing_proposes_nothing(
    ask, town, town_buildings, monkeypatch, has_torch
):
    monkeypatch.setattr("bldgx.workflows.serve.is_installed", lambda _: has_torch)
    area = on_map(shapely.box(0, 0, 1900, 950))
    request = {
        "do": "learn",
        "labels": [shape.wkb_hex for shape in town_buildings.geometry if shape.intersects(area)],
        "unsure": [],
        "done": [area.wkb_hex],
        "minutes": 0.02,
        "output": "learned.safetensors",
        "fields": FIELDS,
    }
    (answer,) = ask(request, image=str(town))
    assert (answer["has_trained"], answer["has_gained"], answer["edits"]) == (has_torch, False, [])
    assert answer["held_out"] >= answer["fewest"]
    assert answer["before"] > 0.9
