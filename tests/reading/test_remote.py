import os
import re
import subprocess
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path

import geopandas
import pytest
import rasterio.shutil
import shapely

import bldgx
from tests.support import fingerprint, on_map, read_buildings, run, snapshot, write_polygons

TOKEN = "s3cr3t-t0ken"


@pytest.fixture(scope="module")
def cog(town):
    rasterio.shutil.copy(
        town, town.with_stem("cog"), driver="COG", blocksize=256, level=1, compress="deflate"
    )
    return town.with_stem("cog")


@pytest.fixture
def serve(cog, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ExitStack() as stack:

        def serve(fail_every=10**9):
            command = [
                sys.executable,
                Path(__file__).with_name("range_server.py"),
                cog,
                str(fail_every),
            ]
            server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            stack.enter_context(server)
            stack.callback(server.kill)
            return f"127.0.0.1:{int(server.stdout.readline())}"

        yield serve


@pytest.mark.parametrize("fail_every", [2, 5])
def test_a_server_that_drops_requests_gives_the_local_buildings(serve, cog, fail_every):
    area = write_polygons("aoi.gpkg", [on_map(shapely.box(0, 0, 1200, 800))])
    local = bldgx.predict(cog, model="fast", aoi=area)
    remote = bldgx.predict(f"http://{serve(fail_every * 2)}/scene.tif", model="fast", aoi=area)
    assert remote.buildings > 50
    assert fingerprint(read_buildings(remote)) == fingerprint(read_buildings(local))


def test_an_area_fetches_few_bytes_and_no_token_is_written(serve, cog, here):
    url = f"http://{serve()}/scene.tif?signature={TOKEN}"
    area = write_polygons("aoi.gpkg", [on_map(shapely.box(100, 100, 300, 300))])
    done = run(
        "predict", url, "--model", "fast", "--aoi", area, "--probability", "seen.tif", "--json"
    )
    assert done.returncode == 0, done.stderr
    assert sum(map(int, Path("sent.log").read_text().split())) < cog.stat().st_size / 6
    assert Path("scene_buildings.gpkg").exists()
    assert TOKEN not in done.stdout + done.stderr
    assert not any(TOKEN.encode() in content for content in snapshot(here).values())


def test_a_missing_file_is_refused_without_the_token(serve):
    done = run("predict", f"http://me:{TOKEN}@{serve()}/other.tif?key={TOKEN}")
    assert done.returncode == 2
    assert "other.tif" in done.stderr
    assert TOKEN not in done.stderr


def test_s3(serve, monkeypatch):
    settings = {
        "S3_ENDPOINT": serve(),
        "HTTPS": "NO",
        "VIRTUAL_HOSTING": "FALSE",
        "NO_SIGN_REQUEST": "YES",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    assert bldgx.info("s3://bucket/scene.tif").width == 2850


def vrt_of(cog, source):
    rasterio.shutil.copy(cog, "a.vrt", driver="VRT")
    text = re.sub("<SourceFilename.*?</", f"<SourceFilename>{source}</", Path("a.vrt").read_text())
    Path("a.vrt").write_text(text)
    return "a.vrt"


def test_a_vrt_of_urls_is_retried(serve, cog):
    area = on_map(shapely.box(0, 0, 1200, 800))
    scene = vrt_of(cog, f"/vsicurl/http://{serve(5)}/scene.tif?sig={TOKEN}")
    local, remote = (bldgx.predict(source, model="fast", aoi=area) for source in (cog, scene))
    assert fingerprint(read_buildings(remote)) == fingerprint(read_buildings(local))


@pytest.mark.parametrize("form", ["vrt", "/vsizip/{{{}}}/a.tif", "GTIFF_DIR:1:{}"])
def test_no_wrapped_url_shows_its_token(serve, cog, caplog, monkeypatch, form):
    monkeypatch.setattr("bldgx.reading.rasters.raster._RETRY_WAITS", ())
    caplog.set_level("DEBUG")
    url = f"/vsicurl/http://{serve()}/gone.zip?sig={TOKEN}"
    scene = vrt_of(cog, url) if form == "vrt" else form.format(url)
    with pytest.raises(bldgx.InputError) as caught:
        bldgx.predict(scene, "out.gpkg", model="fast")
    assert TOKEN not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_a_region_alone_leaves_s3_unsigned(serve, monkeypatch, here):
    settings = {
        "S3_ENDPOINT": serve(),
        "HTTPS": "NO",
        "VIRTUAL_HOSTING": "FALSE",
        "REGION": "eu-west-1",
    }
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("HOME", str(here))
    # Should this fail, GDAL must look for credentials on the test's own server only.
    monkeypatch.setenv("CPL_AWS_EC2_API_ROOT_URL", f"http://{settings['S3_ENDPOINT']}")
    assert bldgx.info("s3://open-bucket/scene.tif").width == 2850


def test_a_token_in_the_path_reaches_no_field_and_no_message(serve, here):
    host, area = serve(), write_polygons("aoi.gpkg", [on_map(shapely.box(100, 100, 300, 300))])
    links = [f"http://{host}/{TOKEN}{number}/scene.tif" for number in (1, 2)]
    done = run("predict", *links, "--model", "fast", "--aoi", area, "--json")
    assert done.returncode == 0, done.stderr
    assert set(geopandas.read_file("scene_buildings.gpkg", layer="buildings").source) == {
        "scene.tif (1)"
    }
    assert TOKEN not in done.stdout + done.stderr
    assert not any(TOKEN.encode() in content for content in snapshot(here).values())


@pytest.mark.parametrize("path", ["{}/a.tif", "files/{}", "a.tif/{}", "a.tif;session={}"])
@pytest.mark.parametrize("role", ["scene", "model", "model_card"])
def test_a_refusal_shows_no_token_from_the_path(serve, cog, caplog, monkeypatch, path, role):
    monkeypatch.setattr("bldgx.reading.rasters.raster._RETRY_WAITS", ())
    caplog.set_level("DEBUG")
    host = serve()
    given = {"scene": cog, "model": abs if role == "model_card" else "fast"}
    given[role] = f"http://{host}/{path.format(TOKEN)}"
    with pytest.raises(bldgx.InputError, match=host) as caught:
        bldgx.predict(given.pop("scene"), "out.gpkg", **given)
    assert TOKEN not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_a_server_that_answers_only_get(serve):
    assert bldgx.info(f"http://{serve()}/only-get/scene.tif").width == 2850
