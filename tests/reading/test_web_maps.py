import itertools
import time
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from tests.reading.map_server import KEY, MapServer
from tests.support import CRS, fingerprint, on_map, overlap, read_buildings, run

XYZ = "/xyz/{z}/{x}/{y}.png?key=" + KEY
AREA = geopandas.GeoSeries([on_map(shapely.box(0, 0, 950, 950))], crs=CRS)
BOX = ",".join(map(str, AREA.to_crs(4326).total_bounds))


@pytest.fixture
def server(suburb, monkeypatch):
    monkeypatch.setattr("bldgx.reading.remote.fetching._WAITS", (0.01,) * 6)
    with MapServer(suburb) as server:
        yield server
        server.shutdown()


def predict(server, path=XYZ, **options):
    return bldgx.predict(server.url + path, "out.gpkg", aoi=AREA, model="fast", **options)


@pytest.mark.parametrize(
    "path",
    [
        XYZ,
        f"/{KEY}/tms/%7Bz%7D/%7Bx%7D/%7B-y%7D.png",
        f"/1.0.0/WMTSCapabilities.xml?key={KEY}",
        f"/ows?service=WMTS&key={KEY}",
        f"/ows?SERVICE=WMS&key={KEY}",
        f"/ows?request=GetMap&version=1.1.1&layers=ortho&srs=EPSG:32633&bbox=0,0,1,1&key={KEY}",
    ],
)
def test_a_server_that_fails_now_and_then_gives_the_file_s_buildings(server, suburb_result, path):
    faults = itertools.cycle([429, 503, b"\x89PNG cut short", 500])
    server.fault = lambda number, path: None if number % 7 else next(faults)
    result = predict(server, path)
    assert overlap(read_buildings(suburb_result), read_buildings(result)) > 0.9
    assert len(set(server.served)) == len(server.served)
    assert {agent.split("/")[0] for agent in server.agents} == {"bldgx"}
    assert KEY.encode() not in result.output.read_bytes()


def test_the_command_says_how_many_tiles_and_keeps_the_key(server):
    done = run("predict", server.url + f"/{KEY}" + XYZ, "--aoi", BOX, "--model", "fast", "--json")
    assert done.returncode == 0, done.stderr
    assert f": {len(server.served)} tiles of 0.21 m a pixel, at zoom 19" in done.stderr
    assert KEY not in done.stderr + done.stdout
    assert Path("web_map_buildings.gpkg").exists()


@pytest.mark.parametrize("lacking", [None, 400, "a picture"])
def test_a_zoom_that_the_server_lacks_is_stepped_down_from(server, lacking):
    server.deepest = 18
    if lacking == "a picture":
        lacking = cv2.imencode(".png", np.full((256, 256), 200, "uint8"))[1].tobytes()
    server.fault = lambda _, path: lacking if "/19/" in path else None
    about = bldgx.info(server.url + XYZ, aoi=AREA)
    assert about.downloads[0].endswith("zoom 18")
    assert any("zoom 18 is used" in warning for warning in about.warnings)


def test_zoom_follows_the_option_and_the_size_of_the_tiles(server):
    assert (
        "zoom 17"
        in bldgx.info(server.url + XYZ, aoi=AREA, reading=bldgx.Reading(zoom=17)).downloads[0]
    )
    server.side = 512
    assert "0.21 m a pixel, at zoom 18" in bldgx.info(server.url + XYZ, aoi=AREA).downloads[0]


def test_imagery_in_a_corner_of_the_area_is_found_at_its_finest(server):
    about = bldgx.info(
        server.url + XYZ, aoi=AREA.buffer(700, join_style="mitre").translate(260, 260)
    )
    assert about.downloads[0].endswith("zoom 19")


def test_a_missing_tile_of_the_chosen_zoom_is_a_gap(server, suburb_result):
    server.fault = lambda _, path: 404 if int(path.split("/")[3]) % 3 == 0 else None
    found = read_buildings(predict(server, reading=bldgx.Reading(zoom=19)))
    assert 0.4 < overlap(read_buildings(suburb_result), found) < 0.8
    assert found.truncated.sum() > read_buildings(suburb_result).truncated.sum()


def test_a_tile_that_keeps_failing_is_an_error_that_keeps_the_work(server):
    options = {
        # Choosing a pixel size could meet the failing tile before any block is finished.
        "running": bldgx.Running(threads=1, block=1, tile=256, pixel_size=0.21),
        "reading": bldgx.Reading(skip_bad=True),
    }
    whole = fingerprint(read_buildings(predict(server, **options)))
    last = server.served[-1]
    server.fault = lambda _, path: 503 if path == last else None
    with pytest.raises(bldgx.BldgxError, match=r"keeps failing \(HTTP 503\)") as raised:
        predict(server, overwrite=True, **options)
    assert KEY not in str(raised.value)
    server.fault = lambda *_: None
    result = predict(server, overwrite=True, **options)
    assert result.resumed > 0
    assert fingerprint(read_buildings(result)) == whole


def test_retry_after_is_honoured(server):
    times = []
    server.retry_after = "1"
    server.fault = lambda number, _: (
        times.append(time.monotonic()) or (429 if number == 1 else None)
    )
    bldgx.info(server.url + f"/ows?service=WMTS&key={KEY}", aoi=AREA)
    assert times[1] - times[0] >= 0.99


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (XYZ, {}, "`aoi`"),
        (XYZ, {"aoi": "14,44,16,46"}, "over the limit of 10,000.*`max_tiles`"),
        (XYZ, {"aoi": AREA, "reading": bldgx.Reading(max_tiles=20)}, "over the limit of 20"),
        (XYZ, {"aoi": AREA.translate(5000)}, "no imagery in the area"),
        ("/xyz/{z}/{x}/{y}.png?key=wrong", {"aoi": AREA}, "HTTP 401.*your key"),
        ("/xyz/{z}/{x}/{y}.png?key={apikey}", {"aoi": AREA}, "blank {apikey}"),
        (f"/wms?key={KEY}", {"aoi": AREA}, "layers ortho, roads; name one"),
    ],
)
def test_refusals_name_the_mend(server, path, options, message):
    server.layers.append("roads")
    with pytest.raises(bldgx.InputError, match=message):
        bldgx.predict(server.url + path, **options)
    assert not list(Path().iterdir())


def test_a_server_s_complaint_is_shown_without_the_key(server):
    server.fault = lambda *_: (
        f"<ServiceException>Quota used up for {KEY}</ServiceException>".encode()
    )
    with pytest.raises(bldgx.BldgxError, match="Quota used up") as raised:
        predict(server, f"/wms?layers=a&crs=EPSG:3857&token={KEY}")
    assert KEY not in str(raised.value)
