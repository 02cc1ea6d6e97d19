"""The statement speaks to the client, shows the imagery, and fits a phone."""

import base64
import re

import cv2
import numpy as np
import pytest
import shapely
from affine import Affine

import bldgx
from tests.counting.town import AREA, DOTS, FOUND, WARDS, placed
from tests.review.browsers import start_browser
from tests.support import ORIGIN, write_polygons, write_raster

GREEN, RED = (40, 160, 40), (200, 40, 40)


def write_photo(path, east=0):
    """It is green, and red in its north-western quarter."""
    pixels = np.full((220, 220, 3), GREEN, "uint8")
    pixels[:110, :110] = RED
    transform = Affine(2, 0, ORIGIN[0] - 20 + east, 0, -2, ORIGIN[1] + 420)
    return write_raster(path, pixels.transpose(2, 0, 1), transform)


def quarters(result):
    """The usual colour in the north-west, north-east, south-west and south-east of the map."""
    data = re.search('base64,(.*?)"', result.output.read_text(encoding="utf-8"))[1]
    picture = cv2.imdecode(np.frombuffer(base64.b64decode(data), "uint8"), cv2.IMREAD_COLOR)
    parts = [part for half in np.array_split(picture, 2) for part in np.array_split(half, 2, 1)]
    return np.array([np.median(part, (0, 1))[::-1] for part in parts])


@pytest.mark.parametrize("place", ["hidden job/a.tif", "hidden job/sheets/a.tif", "a.tif"])
def test_the_map_finds_the_imagery_and_shows_no_folder(place):
    found = write_polygons(
        "hidden job/found.gpkg", FOUND.to_crs(4326), 4326, source=["a.tif"] * len(FOUND)
    )
    write_photo(place)
    result = bldgx.count(found, "s.html")
    assert quarters(result) == pytest.approx(np.array([RED, GREEN, GREEN, GREEN]), abs=20)
    assert "hidden job" not in result.output.read_text(encoding="utf-8")


def test_imagery_of_another_place_is_refused_only_if_it_was_asked_for():
    found = write_polygons("found.gpkg", FOUND, source=["a.tif"] * len(FOUND))
    write_photo("a.tif", east=5000), write_photo("b.tif")
    assert "image/png" in bldgx.count(found, "plain.html").output.read_text(encoding="utf-8")
    assert quarters(bldgx.count(found, "s.html", image="b.tif"))[0] == pytest.approx(RED, abs=20)
    with pytest.raises(bldgx.InputError, match="misses the buildings"):
        bldgx.count(found, "t.html", image="a.tif")
    with pytest.raises(bldgx.InputError, match="map of a statement"):
        bldgx.count(found, "t.csv", image="b.tif")


def test_the_cautions_follow_the_headline_and_ask_nothing_of_the_client():
    cells = bldgx.sample(FOUND, aoi=WARDS[:2]).to_geodataframe()
    cells["checked"] = cells.cell <= 10
    result = bldgx.count(FOUND, "s.html", zones=WARDS, sample=cells, truth=DOTS)
    page = result.output.read_text(encoding="utf-8")
    cautions = re.search(
        r'(?s)true number lies between [^<]*</p>\s*<ul id="cautions">(.*?)</ul>', page
    )[1]
    assert all(words in cautions for words in ("counts roofs", "Only 10", "covers only", "beyond"))
    assert not re.search(r"field|--|check at least|bldgx", cautions)
    assert "not sampled" in page and "<b>" not in page


@pytest.fixture
def browser(here):
    with start_browser("chromium", here) as chromium:
        yield chromium


def test_on_a_phone_numbers_are_whole_and_the_zones_are_named(browser):
    corners = np.indices((111, 111)).reshape(2, -1).T * 3.6
    found = placed(shapely.box(*np.hstack([corners, corners + 3]).T))
    cells = bldgx.sample(found, aoi=AREA).output
    wards = WARDS.assign(name=["Old town of the upper valley", "Donaudampfschifffahrt", "North"])
    for options in ({}, {"sample": cells, "truth": found.centroid.translate(0.5)}):
        page = bldgx.count(found, "s.html", zones=wards, overwrite=True, **options).output
        metrics = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get(page.absolute().as_uri())
        lines = browser.execute_script(
            "return [...document.querySelectorAll('.number')].map(cell => {"
            "const text = new Range(); text.selectNodeContents(cell);"
            "return text.getClientRects().length})"
        )
        assert lines == [1] * 12
        assert browser.execute_script("return document.documentElement.scrollWidth") == 390
        names = [label.text for label in browser.find_elements("css selector", ".map span")]
        assert sorted(name[:5] for name in names) == ["Donau", "North", "Old t"]
