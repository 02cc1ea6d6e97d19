"""A server on the loopback address whose answers a test writes, and imagery for it to send."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import cv2
import geopandas
import numpy as np
import pytest
import shapely

from tests.reading.map_server import HALF

# The area covers most of a block of 4 by 4 tiles at zoom 19, whose first column and row are these.
LEFT, TOP = 283_984, 188_600
SPAN = 2 * HALF / 2**19


def tiles_area(left, top, right, bottom):
    """Return a rectangle whose bounds count tiles of zoom 19 from the corner of the block."""
    west, east = ((LEFT + x) * SPAN - HALF for x in (left, right))
    south, north = (HALF - (TOP + y) * SPAN for y in (bottom, top))
    return geopandas.GeoSeries([shapely.box(west, south, east, north)], crs=3857)


AREA = tiles_area(0.2, 0.2, 3.8, 3.8)
ONE_TILE = tiles_area(0.3, 0.3, 0.7, 0.7)


def encoded(image, suffix=".png"):
    return cv2.imencode(suffix, image)[1].tobytes()


def ground(zoom, column, row, side=256):
    """Return a BGR tile of uneven ground, with a red roof amid each tile of zoom 19."""
    steps = (np.arange(side) + 0.5) / side
    x, y = np.meshgrid((column + steps) * 2.0 ** (19 - zoom), (row + steps) * 2.0 ** (19 - zoom))
    grey = 110 + 30 * np.sin(x * 3.7) + 30 * np.sin(y * 2.3)
    image = np.repeat(grey[..., None], 3, axis=2).astype("uint8")
    image[(abs(x % 1 - 0.5) < 0.15) & (abs(y % 1 - 0.5) < 0.15)] = (50, 50, 220)
    return image


def noise(text, side=256):
    """Return a picture that is different for every text."""
    grain = np.random.default_rng(list(text.encode())).integers(40, 220, (8, 8, 3), "uint8")
    return encoded(cv2.resize(grain, (side, side)))


class Request(NamedTuple):
    path: str
    query: dict
    headers: dict

    @property
    def numbers(self):
        return tuple(map(int, re.findall(r"\d+", self.path)))[-3:]

    @property
    def picture(self):
        return noise(f"{self.path}{self.query}", int(self.query.get("width", 256)))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = urlsplit(self.path)
        query = {name.lower(): value for name, value in parse_qsl(parts.query)}
        request = Request(parts.path, query, dict(self.headers))
        self.server.requests.append(request)
        answer = self.server.answer(request)
        if not isinstance(answer, tuple):
            answer = (answer, b"") if isinstance(answer, int) else (200, answer)
        status, body, *headers = answer
        if isinstance(body, str):
            body = body.replace("SELF", self.server.url).encode()
        self.send_response(status)
        for name, value in (headers[0] if headers else {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Start servers. An answer is a status, a body, or a status, a body and optionally headers."""
    monkeypatch.setattr("bldgx.reading.remote.fetching._WAITS", (0.01,) * 6)
    servers = []

    def start(answer):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.answer, server.requests = answer, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()
