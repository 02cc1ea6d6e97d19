"""A raster served as XYZ, TMS, WMTS and WMS on the loopback address."""

import itertools
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import cv2
import numpy as np
import rasterio
from affine import Affine
from rasterio.warp import Resampling, reproject

HALF = 20037508.342789244
KEY = "s3cr3t-k3y"

WMTS = """<Capabilities xmlns="http://www.opengis.net/wmts/1.0"
xmlns:ows="http://www.opengis.net/ows/1.1">
<Contents><Layer><ows:Identifier>ortho</ows:Identifier><Format>image/png</Format>
<Style isDefault="true"><ows:Identifier>plain</ows:Identifier></Style>
<TileMatrixSetLink><TileMatrixSet>grid</TileMatrixSet></TileMatrixSetLink>{resource}</Layer>
<TileMatrixSet><ows:Identifier>grid</ows:Identifier>
<ows:SupportedCRS>urn:ogc:def:crs:EPSG::3035</ows:SupportedCRS>{matrices}</TileMatrixSet>
</Contents></Capabilities>"""
# EPSG:3035 names north first.
MATRIX = """<TileMatrix><ows:Identifier>m:{0}</ows:Identifier>
<ScaleDenominator>{1}</ScaleDenominator>
<TopLeftCorner>5500000 2000000</TopLeftCorner>
<TileWidth>200</TileWidth><TileHeight>200</TileHeight>
</TileMatrix>"""
STEPS = (1.0, 0.5, 0.25, 0.125)
WMS = """<WMS_Capabilities version="1.3.0" xmlns="http://www.opengis.net/wms"><Capability>
<Layer><CRS>EPSG:4326</CRS>{}</Layer></Capability></WMS_Capabilities>"""


class MapServer(ThreadingHTTPServer):
    """``fault`` takes a request's number and path, and may give a status or a body instead."""

    def __init__(self, path):
        super().__init__(("127.0.0.1", 0), Handler)
        with rasterio.open(path) as source:
            self.pixels, self.crs, self.transform = source.read(), source.crs, source.transform
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.deepest, self.side, self.layers = 19, 256, ["ortho"]
        self.fault = lambda number, path: None
        self.retry_after = "0"
        self.numbers, self.served, self.agents = itertools.count(1), [], set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def draw(self, crs, left, top, width, height, side):
        source = np.concatenate([self.pixels, np.full_like(self.pixels[:1], 255)])
        target = np.zeros((4, side, side), "uint8")
        reproject(
            source,
            target,
            src_transform=self.transform,
            src_crs=self.crs,
            dst_crs=crs,
            dst_transform=Affine(width / side, 0, left, 0, -height / side, top),
            resampling=Resampling.cubic,
        )
        if not target[3].any():
            return 404
        return cv2.imencode(".png", target[[2, 1, 0, 3]].transpose(1, 2, 0))[1].tobytes()

    def answer(self, url):
        path, query = urlsplit(url).path, {k.lower(): v for k, v in parse_qsl(urlsplit(url).query)}
        if KEY not in url:
            return 401
        if found := re.search(r"/(xyz|tms)/(\d+)/(\d+)/(\d+)", path):
            zoom, column, row = map(int, found.groups()[1:])
            row, span = (row if found[1] == "xyz" else 2**zoom - 1 - row), 2 * HALF / 2**zoom
            if zoom > self.deepest:
                return 404
            return self.draw(
                "EPSG:3857", column * span - HALF, HALF - row * span, span, span, self.side
            )
        if found := re.fullmatch(r"/rest/plain/(.*)/(\d+)/(\d+)", path):
            query = dict(zip(("tilematrix", "tilerow", "tilecol"), found.groups(), strict=True))
        if "tilerow" in query:
            span = 200 * STEPS[int(query["tilematrix"][2:])]
            corner = 2e6 + int(query["tilecol"]) * span, 5.5e6 - int(query["tilerow"]) * span
            return self.draw("EPSG:3035", *corner, span, span, 200)
        if "bbox" in query:
            west, south, east, north = map(float, query["bbox"].split(","))
            if query.get("crs") == "EPSG:4326":
                south, west, north, east = west, south, east, north
            crs = query.get("crs") or query["srs"]
            return self.draw(crs, west, north, east - west, north - south, int(query["width"]))
        if query.get("service") == "WMS":
            return WMS.format(
                "".join(f"<Layer><Name>{n}</Name></Layer>" for n in self.layers)
            ).encode()
        template = f"{self.url}/rest/{{Style}}/{{TileMatrix}}/{{TileRow}}/{{TileCol}}"
        return WMTS.format(
            resource=f'<ResourceURL resourceType="tile" template="{template}"/>'
            * path.endswith(".xml"),
            matrices="".join(MATRIX.format(n, step / 0.00028) for n, step in enumerate(STEPS)),
        ).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.agents.add(self.headers["User-Agent"])
        answer = server.fault(next(server.numbers), self.path)
        if answer is None:
            answer = server.answer(self.path)
            server.served.append(self.path)
        body = answer if isinstance(answer, bytes) else b""
        self.send_response(200 if body else answer)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Retry-After", server.retry_after)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
