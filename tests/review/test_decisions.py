"""A reviewer decides on changes in the page, and ``update`` takes what the page saves."""

import json

import geopandas
import numpy as np
import pytest
from affine import Affine
from rasterio.features import rasterize
from shapely import box

import bldgx
from tests.review.browsers import pixels_of
from tests.support import CRS, PIXEL, on_map, write_polygons, write_raster

# These are in pixels. The changes are new, grown, rebuilt and gone, and eight houses stay.
SAME = [box(10 + 48 * n, 340 + n % 3 * 7, 40 + 48 * n, 370 + n % 4 * 5) for n in range(8)]
NOW = [box(20, 20, 70, 70), box(120, 20, 220, 70), box(150, 150, 250, 210), *SAME]
BEFORE = [box(120, 20, 170, 70), box(110, 150, 210, 210), box(300, 150, 350, 200), *SAME]
DECIDED = {"new": "accept", "grown": "reject", "rebuilt": "accept", "gone": "accept"}
KEYS = {kind: "k" if word == "accept" else "x" for kind, word in DECIDED.items()}
LOCAL = "+proj=tmerc +lon_0=14.5 +lat_0=45 +k=1 +ellps=GRS80 +units=ft"


def compared(output="changes.gpkg", crs=CRS, offset=None):
    def placed(shapes):
        return geopandas.GeoSeries(list(map(on_map, shapes)), crs=CRS)

    now, before = placed(NOW), placed(BEFORE).translate(*offset or (0, 0))
    now, before = (side.to_crs(crs) if crs else side for side in (now, before))
    write_polygons("now.gpkg", now, crs, confidence=[0.9] * 11, truncated=[False] * 11)
    write_polygons("register.gpkg", before, crs, id=2**60 + np.arange(11), street=["Åby"] * 11)
    return bldgx.compare(
        "now.gpkg", "register.gpkg", output, align="auto" if offset else "none"
    ).output


def rewritten(path, output, change):
    change(geopandas.read_file(path, layer=0)).to_file(output)
    return output


def with_decisions(frame, decisions=DECIDED):
    return frame.assign(decision=frame.detail.fillna(frame.status).map(decisions))


def decide(page, keys):
    """Press each change's key, and return the changes in the order in which they came up."""
    page.press("n")
    order = []
    for _ in keys:
        order.append(next(kind for kind in keys if kind in page("#current").text))
        page.press(keys[order[-1]])
    return order


def updated(changes, output):
    frame = geopandas.read_file(bldgx.update("register.gpkg", changes, output).output, layer=0)
    return frame.to_wkb().to_dict("list"), frame.crs


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize(
    ("browser", "crs", "name"),
    [
        ("chromium", CRS, "c.shp"),
        ("chromium", LOCAL, "c.gpkg"),
        ("chromium", None, "c.gpkg"),
        ("chromium", "EPSG:4326", "c.gpkg"),
        ("firefox", "EPSG:4326", "c.gpkg"),
    ],
    indirect=["browser"],
)
def test_the_saved_file_gives_the_register_that_the_layer_gives(show, grey, crs, name):
    changes = compared(name, crs, offset=(1.2, -0.7))
    page = show(bldgx.report(changes, image=grey))
    decide(page, KEYS)
    saved = page.save()
    assert saved.name == "c_decided.geojson"
    expected = updated(rewritten(changes, f"by_hand_{name}", with_decisions), "expected.gpkg")
    assert updated(saved, "updated.gpkg") == expected
    assert expected[0] != geopandas.read_file("register.gpkg").to_wkb().to_dict("list")


def test_keys_decide_every_change_and_the_decisions_outlast_the_page(show, grey):
    page = show(bldgx.report(compared(), image=grey))
    page.press("kxs")
    assert page("#progress").text == "0 decided, 4 to go"
    order = decide(page, {"new": "sX", "grown": "s", "rebuilt": "sk", "gone": "k"})
    assert len(set(order)) == 4
    page.press("u")
    page.reload()
    assert page("#progress").text == "3 decided, 1 to go"
    page.press("n")
    assert page("#current").text.startswith("4 of 4")
    page.press("n")
    assert page("#current").text.startswith("1 of 4")
    page.press("p")
    assert page("#current").text.startswith("4 of 4")
    saved = geopandas.read_file(page.save()).query("status != 'same'")
    words = {"new": "reject", "grown": "separate", "rebuilt": "accept", "gone": "accept"}
    decisions = zip(saved.detail.fillna(saved.status), saved.decision.fillna(""), strict=True)
    assert dict(decisions) == words | {order[-1]: ""}
    # Another layer starts without these decisions.
    fewer = rewritten("changes.gpkg", "fewer.gpkg", lambda frame: frame.query("status != 'gone'"))
    page.go_to(bldgx.report(fewer, image=grey).output)
    assert page("#progress").text == "0 decided, 3 to go"


def test_a_rejected_change_is_not_shown_as_real(show, grey):
    decisions = {"new": " Reject", "gone": "accept"}
    changes = rewritten(compared(), "c.gpkg", lambda frame: with_decisions(frame, decisions))
    page = show(bldgx.report(changes, image=grey))

    def figures():
        bars = page.browser.find_elements("css selector", "#histograms .bars div")
        counted = sum(int(bar.get_attribute("title")) for bar in bars) // 2
        legend = page.lines("#legend")
        is_green = pixels_of(page.drawn(), "00e6a8", 30) > 0
        return page("#totals").text, counted, legend[0], legend[-1], is_green

    assert figures() == ("3 changes, without the 1 rejected", 3, "0 new", "1 rejected", False)
    assert page("#progress").text == "2 decided, 2 to go"
    assert "Most certainly new" not in page("#crops").text
    page("#crops section:last-child button").click()
    assert "decision reject" in page.lines("#attributes")
    page.press("u")
    assert figures() == ("4 changes", 4, "1 new", "0 rejected", True)
    page.press("x")
    page.press("x")
    assert page("#totals").text == "2 changes, without the 2 rejected"
    page = show(bldgx.report(page.save(), "client.html", image=grey))
    assert figures()[:4] == ("2 changes, without the 2 rejected", 2, "0 new", "2 rejected")
    page("#crops section:nth-child(2) button").click()
    assert {"street Åby", f"register_id {2**60 + 2}"} <= set(page.lines("#attributes"))


def test_a_changed_building_shows_its_old_outline_and_both_parts(show, grey):
    page = show(bldgx.report(compared(crs="EPSG:4326"), image=grey, where="detail = 'rebuilt'"))
    page.press("n")
    area = round(40 * 60 * PIXEL**2)
    assert f"{area} m² added and {area} m² removed" in page("#current").text
    for canvas in ("#map", "#pair canvas"):
        left, right = np.array_split(page.drawn(canvas), 2, axis=1)
        # These are the two colours over the grey of the image.
        added, removed = "438f7b", "a26848"
        assert pixels_of(right, added) == pytest.approx(pixels_of(left, removed), rel=0.15)
        assert pixels_of(right, added) > 1000 > 20 * pixels_of(left, added)
    # The old outline's left wall lies beyond the new outline.
    assert pixels_of(left[:, :45], "ffffff", 70) > 10


def test_every_change_can_be_listed_and_the_page_says_what_it_lacks(show, grey, monkeypatch):
    monkeypatch.setattr("bldgx.review.pictures._CLOSE_UPS_OF_CHANGES", 5)
    houses = [box(x, y, x + 30, y + 30) for x in range(5, 360, 50) for y in range(5, 240, 50)]
    now = write_polygons("now.gpkg", map(on_map, houses + SAME))
    changes = bldgx.compare(now, write_polygons("before.gpkg", map(on_map, SAME)), align="none")
    page = show(bldgx.report(changes.output, image=grey, before=grey))
    assert "Only the 5 most certain of 40 changes have the earlier view" in page("#notes").text
    assert page.lines("#crops h2") == ["Most certainly new: 30 of 40, before and now"]
    page("#crops .more").click()
    assert page.lines("#crops h2") == ["Most certainly new: 40 of 40, before and now"]
    last = page.drawn("#crops div button:last-child canvas")
    assert pixels_of(last, "646464") > 20_000 and pixels_of(last, "00e6a8", 30) > 100


def test_a_browser_that_keeps_nothing_says_so_and_still_saves(show, grey):
    page = show(bldgx.report(compared(), image=grey))
    page.browser.execute_script("Storage.prototype.setItem = () => { throw new Error('full') }")
    page.press("nkk")
    assert "cannot keep your decisions" in page("#advice").text
    assert geopandas.read_file(page.save()).decision.eq("accept").sum() == 2
    page.press("pupu")


@pytest.mark.parametrize("browser", ["chromium"], indirect=True)
def test_a_large_layer_is_saved_without_its_unchanged_rows(show, grey, monkeypatch):
    monkeypatch.setattr("bldgx.review.saved_layer._MOST_UNCHANGED", 3)
    changes = compared(offset=(1.2, -0.7))
    page = show(bldgx.report(changes, image=grey))
    decide(page, KEYS)
    assert len(json.loads((saved := page.save()).read_bytes())["features"]) == 4
    expected = updated(rewritten(changes, "by_hand.gpkg", with_decisions), "expected.gpkg")
    assert updated(saved, "updated.gpkg") == expected
    monkeypatch.setattr("bldgx.review.saved_layer._MOST_BYTES", 500)
    page = show(bldgx.report(changes, "large.html", image=grey))
    page.press("nk")
    assert "takes no decisions" in page("#notes").text and not page("#save").is_displayed()
    assert page("#current").text.startswith("1 of 4") and "undecided" in page("#current").text


@pytest.mark.parametrize("browser", ["chromium"], indirect=True)
def test_the_files_saved_from_parts_of_the_area_work_together_as_a_folder(show, grey, here):
    changes, folder = compared(), here / "saved"
    folder.mkdir()
    for top, kinds in ((0, ["new", "grown"]), (100, ["rebuilt", "gone"])):
        area = on_map(box(0, top, 400, top + 100))
        page = show(bldgx.report(changes, f"{top}.html", image=grey, aoi=area))
        decide(page, {kind: KEYS[kind] for kind in kinds})
        page.save().rename(folder / f"{top}.geojson")
    expected = updated(rewritten(changes, "by_hand.gpkg", with_decisions), "expected.gpkg")
    assert updated(folder, "updated.gpkg") == expected


def test_a_layer_without_keys_or_old_outlines_is_saved_only_whole(grey):
    older = rewritten(compared(), "older.gpkg", lambda frame: frame.iloc[:, [*range(8), -1]])
    (warning,) = bldgx.report(older, "whole.html", image=grey).warnings
    assert "old outline is missing from 2 of 2" in warning
    part = bldgx.report(older, "part.html", image=grey, where="status = 'new'")
    assert "takes no decisions" in part.warnings[0]


def test_earlier_imagery_in_another_crs_lies_under_the_outline(show, grey):
    """The earlier image is turned against the map, and is white only where the house is gone."""
    gone = geopandas.GeoSeries([on_map(BEFORE[2])], crs=CRS).to_crs("EPSG:32635")[0]
    transform = Affine(0.2, 0, gone.centroid.x - 40, 0, -0.2, gone.centroid.y + 40)
    pixels = rasterize([(gone, 250)], (400, 400), fill=30, transform=transform, dtype="uint8")
    earlier = write_raster("earlier.tif", np.stack([pixels] * 3), transform, "EPSG:32635")
    page = show(bldgx.report(compared(), image=grey, before=earlier, where="status = 'gone'"))
    page.press("no")
    is_white = page.drawn("#pair canvas").min(axis=2) > 140
    # The house is 15 m wide, and the close-up shows 24 m in 190 pixels.
    assert is_white[39:151, 39:151].all()
    assert is_white.sum() == pytest.approx((190 * 15 / 24) ** 2, rel=0.03)
