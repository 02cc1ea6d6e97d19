"""STAC items and searches on a server."""

import json
from pathlib import Path

import numpy as np
import pytest

import bldgx
from bldgx.reading.rasters.stac import stac_images
from tests.reading.scripted_server import serve  # noqa: F401
from tests.support import cut_into_sheets, red_roofs_picture


@pytest.fixture
def items(monkeypatch):
    """Three items side by side. Their images are local, and their addresses stand for them."""
    sheets = cut_into_sheets(red_roofs_picture(np.zeros((80, 240))), "sheets", 80)
    monkeypatch.setattr(
        "bldgx.reading.rasters.handles._gdal_path", lambda name: f"sheets/{Path(name).name}"
    )
    return [
        {"stac_version": "1.0.0", "id": sheet, "assets": {"visual": {"href": f"SELF/{sheet}"}}}
        for sheet in sheets
    ]


def page(item, link=None, **more):
    links = [{"rel": "next", **link}] if link else []
    return json.dumps({"type": "FeatureCollection", "features": [item], "links": links, **more})


@pytest.mark.parametrize("name", ["o_.3_2020", "o.v2/", "o.tif", "o?key=1"])
def test_an_item_may_have_any_id(serve, items, name):  # noqa: F811
    server = serve(lambda _: json.dumps(items[0]))
    assert bldgx.info(f"{server.url}/collections/town/items/{name}").width == 80


def test_every_page_of_a_search_is_read(serve, items):  # noqa: F811
    def answer(request):
        if request.headers.get("Content-Type") == "application/json":
            return page(items[2])
        if "token" in request.query:
            return page(items[1], {"href": "SELF/search", "method": "POST", "body": {"token": 3}})
        return page(items[0], {"href": "SELF/search?token=2"})

    server = serve(answer)
    assert bldgx.info(f"{server.url}/search?bbox=1,2,3,4").width == 240


def test_a_search_that_lacks_items_is_refused(serve, items):  # noqa: F811
    server = serve(lambda _: 410)
    Path("pages").mkdir()
    for number, item in enumerate(items):
        link = {"href": "SELF/search?token=expired"} if number == 0 else None
        text = page(item, link, numberMatched=3).replace("SELF", server.url)
        Path(f"pages/{number}.json").write_text(text)
    with pytest.raises(bldgx.InputError, match="a further page"):
        bldgx.info("pages/0.json")
    with pytest.raises(bldgx.InputError, match="holds 1 of the 3 items"):
        bldgx.info("pages/2.json")
    assert bldgx.info("pages").width == 240


def test_a_further_page_may_name_local_files_only_beside_the_saved_search(serve, items, here):  # noqa: F811
    for item in items:
        item["assets"]["visual"]["href"] = str(here / item["id"])
    server = serve(lambda _: page(items[1]))
    Path("elsewhere").mkdir()
    for folder in ("sheets", "elsewhere"):
        Path(folder, "search.json").write_text(page(items[0], {"href": f"{server.url}/search"}))
    assert [image[:4] == "http" for image in stac_images("sheets/search.json")] == [False, False]
    assert [image[:4] == "http" for image in stac_images("elsewhere/search.json")] == [False, True]
