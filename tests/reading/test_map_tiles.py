"""Map tiles that are missing, refused, too large, slow or only a "no data" picture."""

import gzip
import signal
import subprocess
import sys
import threading

import cv2
import numpy as np
import pytest

import bldgx
from tests.reading import scripted_server
from tests.reading.map_server import KEY
from tests.reading.scripted_server import AREA, LEFT, ONE_TILE, TOP, encoded, ground, tiles_area
from tests.support import COMMAND, overlap, read_buildings

serve = scripted_server.serve
XYZ = "/{z}/{x}/{y}.png"


def imagery(request):
    return encoded(ground(*request.numbers))


def notice(text="No imagery here"):
    image = np.full((256, 256, 3), 225, "uint8")
    return encoded(cv2.putText(image, text, (8, 120), 0, 0.6, (90, 90, 90)), ".jpg")


def predict(server, aoi=AREA, **reading):
    return bldgx.predict(
        server.url + XYZ,
        "out.gpkg",
        aoi=aoi,
        model="fast",
        overwrite=True,
        reading=bldgx.Reading(**reading),
    )


def info(server, path=XYZ, aoi=ONE_TILE):
    return bldgx.info(server.url + path, aoi=aoi, model="fast")


LACKS = {
    "404": lambda _: 404,
    "403": lambda _: (403, "<Error><Code>AccessDenied</Code></Error>"),
    "400": lambda _: 400,
    "transparent": lambda _: encoded(np.zeros((1, 1, 4), "uint8")),
    "notice": lambda _: notice(),
    "numbered notice": lambda request: notice(request.path),
}


@pytest.mark.parametrize("lack", LACKS)
@pytest.mark.parametrize("holes", [1, 8])
def test_holes_in_the_finest_zoom_are_filled_from_the_next(serve, red_roofs, lack, holes):
    whole = read_buildings(predict(serve(imagery)))
    missing = [(19, LEFT + 3 - number // 4, TOP + number % 4) for number in range(holes)]
    server = serve(
        lambda request: LACKS[lack](request) if request.numbers in missing else imagery(request)
    )
    result = predict(server)
    assert result.buildings == len(whole) == 16
    assert overlap(whole, read_buildings(result)) > 0.95
    assert any("zoom 19 in part of the area" in warning for warning in result.warnings)
    assert predict(server, zoom=19).buildings == 16 - holes


def test_the_edge_of_the_imagery_is_not_taken_for_a_hole(serve, red_roofs):
    def answer(request):
        zoom, column, row = request.numbers
        image, width = ground(zoom, column, row), ((LEFT + 1) / 2 ** (19 - zoom) - column) * 256
        image[:, max(int(width), 0) :] = 255
        return encoded(image, ".jpg") if width > 0 else 404

    result = predict(serve(answer))
    assert result.buildings == 4
    assert not any("coarser" in warning for warning in result.warnings)


def test_a_notice_is_recognised_over_a_single_tile(serve):
    server = serve(lambda request: notice() if request.numbers[0] > 17 else imagery(request))
    assert any("zoom 17 is used" in warning for warning in info(server).warnings)
    with pytest.raises(bldgx.InputError, match="no imagery in the area"):
        info(serve(lambda _: notice()))


def test_plain_ground_that_the_coarser_zoom_shows_too_is_imagery(serve):
    def answer(request):
        zoom, column, row = request.numbers
        image, width = ground(zoom, column, row), ((LEFT + 1) / 2 ** (19 - zoom) - column) * 256
        image[:, : max(int(width), 0)] = (90, 60, 30)
        return encoded(image)

    about = info(serve(answer))
    assert about.downloads[0].endswith("zoom 19")
    assert about.valid_share == 1


def test_a_key_that_expires_is_an_error_and_not_a_gap(serve, red_roofs):
    server = serve(lambda request: 403 if len(server.requests) > 45 else imagery(request))
    with pytest.raises(bldgx.InputError, match=r"HTTP 403.*your key"):
        predict(server, tiles_area(0.2, 0.2, 7.8, 7.8))


def test_the_referer_is_sent(serve, monkeypatch):
    site = "https://maps.example/town?a=1"
    server = serve(
        lambda request: imagery(request) if request.headers.get("Referer") == site else 403
    )
    monkeypatch.delenv("BLDGX_REFERER", raising=False)
    with pytest.raises(bldgx.InputError, match="BLDGX_REFERER"):
        info(server)
    monkeypatch.setenv("BLDGX_REFERER", site)
    assert info(server).valid_share == 1


@pytest.mark.parametrize(
    "answer",
    [
        bytes(2**20 + 1),
        (200, bytes(2**20 + 1), {}),
        (200, gzip.compress(bytes(2**20 + 1)), {"Content-Encoding": "gzip"}),
    ],
    ids=["with its length", "without", "compressed"],
)
def test_an_answer_that_is_too_large_is_refused(serve, monkeypatch, answer):
    monkeypatch.setattr("bldgx.reading.remote.transfer._MOST_BYTES", 2**20)
    with pytest.raises(bldgx.InputError, match="over 1 MiB"):
        info(serve(lambda _: answer), "/WMTSCapabilities.xml")


@pytest.mark.parametrize(
    ("path", "lacking"),
    [
        ("/18/{x}/{y}.png", "{z}"),
        ("/18/%7BTileRow%7D/%7BTileCol%7D", "{z}"),
        ("/{z}/{x}/5.png", "{y}"),
        ("/{0}/{1}/{2}.png", "{z} or {x} or {y}"),
        ("/$z/$x/$y.png", "{z} or {x} or {y}"),
    ],
)
def test_an_incomplete_template_is_refused_without_its_key(serve, path, lacking):
    with pytest.raises(bldgx.InputError, match=f"has no {lacking};") as raised:
        info(serve(imagery), f"/{KEY}{path}")
    assert KEY not in str(raised.value)


def test_the_address_of_one_tile_is_refused_without_its_key(serve):
    with pytest.raises(bldgx.InputError) as raised:
        info(serve(lambda _: 404), f"/{KEY}/18/141992/94300.png")
    assert KEY not in str(raised.value)


def test_the_signal_handlers_are_put_back(serve):
    usual = signal.getsignal(signal.SIGINT)
    info(serve(imagery))
    assert signal.getsignal(signal.SIGINT) is usual


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_ends_a_run_whose_server_hangs(serve):
    hangs, released = threading.Event(), threading.Event()

    def answer(request):
        if len(server.requests) > 50:
            hangs.set()
            released.wait(120)
        return imagery(request)

    server = serve(answer)
    box = ",".join(map(str, tiles_area(0.2, 0.2, 9.8, 9.8).to_crs(4326).total_bounds))
    with subprocess.Popen(
        [*COMMAND, "predict", server.url + XYZ, "--aoi", box, "--model", "fast"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert hangs.wait(90)
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.communicate(timeout=20)[1]
            assert process.returncode == 130
        finally:
            process.kill()
            released.set()
