import getpass
import shutil
from collections import Counter
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from tests.support import CRS, on_map, read_buildings, write_polygons, write_raster

HOSTILE = "<img src=x onerror=\"document.title='ran'\">"


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1300,900"
    for flag in flags.split() + ["no-sandbox"] * (getpass.getuser() == "root"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.implicitly_wait(20)
        yield browser


def show(browser, result):
    browser.get(result.output.absolute().as_uri())
    browser.find_element("css selector", "body[data-ready]")
    assert browser.get_log("browser") == []
    return lambda selector: browser.find_element("css selector", selector)


def drawn(browser):
    browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
    return cv2.imdecode(
        np.frombuffer(browser.find_element("id", "map").screenshot_as_png, "uint8"), 1
    )


def test_the_map_filters_zooms_and_shows_details(browser, suburb, suburb_result):
    page = show(browser, bldgx.report(suburb_result.output, image=suburb))
    assert page("#legend").text == f"{suburb_result.buildings} buildings"
    whole = drawn(browser)
    page("#zoom-in").click()
    assert np.abs(drawn(browser).astype(int) - whole).mean() > 10
    page("#crops button").click()
    least = read_buildings(suburb_result).sort_values("confidence").iloc[0]
    assert f"confidence {round(least.confidence, 2)}"[:-1] in page("#details").text
    details = page("#details").text
    page("#map").click()
    assert page("#details").text == details
    page("#confidence").send_keys("\ue010")  # End
    assert int(page("#legend").text.split()[0]) < suburb_result.buildings / 2
    assert not page("#details").is_displayed()


def test_truth_adds_scores_and_text_stays_text(browser, suburb):
    boxes = [on_map(shapely.box(x, 100, x + 60, 150)) for x in (100, 300, 500)]
    columns = {"confidence": [0.6, 0.9], HOSTILE: ["</script>" + HOSTILE, "b"]}
    found = write_polygons("p.gpkg", boxes[:2], **columns)
    named = Path(found).rename(HOSTILE + ".gpkg")
    page = show(
        browser,
        bldgx.report(named, "r.html", image=suburb, truth=write_polygons("t.gpkg", boxes[1:])),
    )
    assert page("#legend").text.splitlines() == ["1 matched", "1 false alarms", "1 missed"]
    assert "Instance F1 0.500" in page("#scores").text
    page("#crops button").click()
    assert "</script>" + HOSTILE in page("#details").text
    assert browser.title == page("h1").text == named.name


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


def test_changes_are_listed_by_status_with_before_and_after(browser, suburb, suburb_pixels):
    boxes = geopandas.GeoSeries(
        [on_map(shapely.box(x, 100, x + 60, 150)) for x in range(100, 700, 150)], crs=CRS
    )
    now = write_polygons("now.gpkg", boxes[:3], confidence=[0.7, 0.9, 1], truncated=[False] * 3)
    changes = bldgx.compare(
        now, write_polygons("b.gpkg", boxes[2:], id=["a", HOSTILE]), align="none"
    )
    earlier = write_raster("earlier.tif", suburb_pixels[::-1])
    page = show(browser, bldgx.report(changes.output, image=suburb, before=earlier))
    assert page("#legend").text.splitlines()[:4] == ["2 new", "1 gone", "0 changed", "1 same"]
    assert page("#crops").text.splitlines()[:3] == [
        "Most certainly new: before and now",
        "0.90",
        "0.70",
    ]
    pair = browser.find_elements("css selector", "#crops img")[:2]
    assert pair[0].get_attribute("src") != pair[1].get_attribute("src")
    page("#crops div:last-child button").click()
    assert f"register_id {HOSTILE}" in page("#details").text
    assert browser.title == changes.output.name
    assert not page("#by-height").is_displayed()


def test_buildings_can_be_coloured_by_height(browser, suburb):
    boxes = [on_map(shapely.box(x, 100, x + 200, 300)) for x in (100, 400, 700)]
    found = write_polygons("p.gpkg", boxes, height_m=[4, 30, None])
    page = show(browser, bldgx.report(found, image=suburb))
    page("#by-height input").click()
    colours = Counter(map(bytes, drawn(browser)[::4, ::4, ::-1].reshape(-1, 3)))
    assert min(colours[bytes.fromhex(colour)] for colour in ("414487", "fde725")) > 500
    assert "over 20 m" in page("#heights").text
