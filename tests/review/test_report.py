from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from tests.review.browsers import END, ESCAPE, HOME, LEFT, pixels_of
from tests.support import CRS, on_map, read_buildings, write_polygons, write_raster

HOSTILE = "<img src=x onerror=\"document.title='ran'\">"


def test_the_map_filters_zooms_and_shows_details(show, suburb, suburb_result):
    page = show(bldgx.report(suburb_result.output, image=suburb))
    assert page("#legend").text == f"{suburb_result.buildings} buildings"
    whole = page.drawn()
    page("#zoom-in").click()
    assert np.abs(page.drawn() - whole).mean() > 10
    page("#crops button").click()
    least = read_buildings(suburb_result).sort_values("confidence").iloc[0]
    assert f"confidence {round(least.confidence, 2)}"[:-1] in page("#details").text
    details = page("#details").text
    page("#map").click()
    assert page("#details").text == details
    page("#least").send_keys(END)
    assert int(page("#legend").text.split()[0]) < suburb_result.buildings / 2
    assert not page("#details").is_displayed()


def test_truth_adds_scores_and_text_stays_text(show, suburb):
    boxes = [on_map(shapely.box(x, 100, x + 60, 150)) for x in (100, 300, 500)]
    columns = {"confidence": [0.6, 0.9], HOSTILE: ["</script>" + HOSTILE, "b"]}
    found = write_polygons("p.gpkg", boxes[:2], **columns)
    named = Path(found).rename(HOSTILE + ".gpkg")
    page = show(
        bldgx.report(named, "r.html", image=suburb, truth=write_polygons("t.gpkg", boxes[1:])),
    )
    assert page("#legend").text.splitlines() == ["1 matched", "1 false alarms", "1 missed"]
    assert "Instance F1 0.500" in page("#scores").text
    page("#crops button").click()
    assert "</script>" + HOSTILE in page("#details").text
    assert page.browser.title == page("h1").text == named.name


def test_a_page_keeps_to_its_size_by_reducing_imagery_then_buildings(monkeypatch):
    monkeypatch.setattr("bldgx.workflows.report._PAGE_BYTES", 200_000)
    monkeypatch.setattr("bldgx.review.report_data._FEATURE_BYTES", 20_000)
    random = np.random.default_rng(0)
    image = write_raster("a.tif", random.integers(9, 250, (3, 1500, 1500), "uint8"))
    x, y = random.uniform(0, 1480, (2, 5000))
    shapes = geopandas.GeoSeries(shapely.box(x, y, x + 15, y + 12)).map(on_map)
    result = bldgx.report(write_polygons("p.gpkg", shapes), image=image)
    assert result.output.stat().st_size < 230_000
    assert len(result.warnings) == 2


def test_buildings_that_miss_the_image_are_refused(suburb):
    with pytest.raises(bldgx.InputError, match="misses the image"):
        bldgx.report(write_polygons("p.gpkg", [shapely.box(0, 0, 9, 9)]), image=suburb)


def test_changes_are_listed_by_status_with_before_and_after(show, suburb, suburb_pixels):
    boxes = geopandas.GeoSeries(
        [on_map(shapely.box(x, 100, x + 60, 150)) for x in range(100, 700, 150)], crs=CRS
    )
    now = write_polygons("now.gpkg", boxes[:3], confidence=[0.7, 0.9, 1], truncated=[False] * 3)
    changes = bldgx.compare(
        now, write_polygons("b.gpkg", boxes[2:], id=["a", HOSTILE]), align="none"
    )
    earlier = write_raster("earlier.tif", 255 - suburb_pixels)
    page = show(bldgx.report(changes.output, image=suburb, before=earlier))
    assert page("#legend").text.splitlines()[:4] == ["2 new", "1 gone", "0 changed", "1 same"]
    assert page("#crops").text.splitlines()[:3] == [
        "Most certainly new: 2 of 2, before and now",
        "0.90",
        "0.70",
    ]
    before, now = (page.drawn(f"#crops canvas[title={title}]") for title in ("Before", "Now"))
    assert np.abs(before - now).mean() > 10
    page("#crops section:nth-child(2) button").click()
    shown_now = page.drawn()
    page.press("b")
    assert np.abs(page.drawn() - shown_now).mean() > 1
    assert f"register_id {HOSTILE}" in page("#details").text
    assert page.browser.title == changes.output.name
    assert not page("#by-height").is_displayed()


def test_buildings_can_be_coloured_by_height(show, suburb):
    boxes = [on_map(shapely.box(x, 100, x + 200, 300)) for x in (100, 400, 700)]
    found = write_polygons("p.gpkg", boxes, height_m=[4, 30, None])
    page = show(bldgx.report(found, image=suburb))
    page("#by-height").click()
    assert min(pixels_of(page.drawn(), colour, 0) for colour in ("414487", "fde725")) > 8000
    assert "over 20 m" in page("#heights").text


@pytest.fixture
def scored(show, grey):
    """A false outline at the middle of the image, inside a missed one, and a match."""
    false, missed = (on_map(shapely.Point(200, 200).buffer(r, cap_style=3)) for r in (15, 60))
    matched = on_map(shapely.box(20, 20, 80, 80))
    columns = {
        "confidence": [0.6, 0.95],
        "latitude": [-29.672936, 0],
        "single": np.array([0.1, 0], "float32"),
        "area_m2": [81.2345, 0],
        **{f"field_{number}": ["text"] * 2 for number in range(60)},
    }
    found = write_polygons("p.gpkg", [false, matched], **columns)
    return show(bldgx.report(found, image=grey, truth=write_polygons("t.gpkg", [missed, matched])))


def test_a_click_picks_the_smallest_and_its_box_keeps_digits_scrolls_and_closes(scored):
    scored("#map").click()
    lines = scored.lines("#attributes")
    assert lines[0] == "status false alarm"
    assert {"latitude -29.672936", "single 0.1", "area_m2 81.2345"} <= set(lines)
    box, last = scored("#details").rect, scored("#attributes tr:last-child")
    bottom = box["y"] + box["height"]
    assert last.rect["y"] > scored("#map").rect["height"] > bottom
    scored.browser.execute_script("arguments[0].scrollTop = 1e4", scored("#details div"))
    assert last.rect["y"] < bottom
    scored("#close").click()
    assert not scored("#details").is_displayed()
    scored.switch("false")
    scored("#map").click()
    assert scored.lines("#attributes") == ["status missed", "area_m2 1297"]
    scored.press(ESCAPE)
    assert not scored("#details").is_displayed()


def kinds_in(picture):
    colours = {"matched": "56b4e9", "false": "d55e00", "missed": "f0e442"}
    return {kind for kind, colour in colours.items() if pixels_of(picture, colour, 35) > 10}


def test_the_legend_and_the_sliders_choose_what_is_drawn(scored):
    assert kinds_in(scored.drawn()) == {"matched", "false", "missed"}
    scored.switch("missed")
    assert kinds_in(scored.drawn()) == {"matched", "false"}
    scored.switch("missed")
    scored("#most").send_keys(LEFT * 10)
    assert kinds_in(scored.drawn()) == {"false"}
    assert scored.lines("#legend") == ["0 matched", "1 false alarms", "0 missed"]
    assert scored.lines("#crops") == ["Least certain: 1 of 1", "0.60"]
    scored("#least").send_keys(END, HOME)
    assert scored("#range").text == "0.00 to 1.00"


def test_close_ups_have_the_colour_of_their_status(scored):
    close_ups = (scored.drawn(f"#crops button:nth-child({place}) canvas") for place in (1, 2))
    assert list(map(kinds_in, close_ups)) == [{"false"}, {"matched"}]


def test_after_back_the_controls_agree_with_the_map(scored):
    for control in ("#legend input", "#outlines"):
        scored(control).click()
        scored.leave_and_come_back()
        is_on = scored("#legend input").is_selected() and scored("#outlines").is_selected()
        assert is_on == ("matched" in kinds_in(scored.drawn()))
        assert scored("#outlines").is_selected() == ("missed" in kinds_in(scored.drawn()))
