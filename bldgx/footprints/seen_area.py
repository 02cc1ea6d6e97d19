"""The ground that a run saw: gathered from its blocks, stored as a short text, and read back."""

import base64
import json
import math
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import cv2
import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.reading.vectors.shapes import box_polygon

SEEN_KEY = "bldgx_seen"
# A run that has skipped open land also records the rest, in the same form.
EXAMINED_KEY = "bldgx_examined"

_CELL = 2048
# One cell may take this share of the vertices that memory still has room for.
_MOST_VERTICES, _SHARE_OF_A_CELL = 2_000_000, 1 / 100
# The area gives up this many metres to reach the usual length, and more only to reach the longest.
_USUAL_LOSS, _USUAL_TEXT, _LONGEST_TEXT = 1.5, 50_000, 500_000
_MOST_PARTS = 10_000
_LONGEST_SIDE = 256  # pixels
_LARGEST_WKB = 2**26


def entries(metadata: Mapping[str, str], *keys: str) -> dict[str, str]:
    return {key: metadata[key] for key in keys if key in metadata}


def seen_area(metadata: Mapping[str, str], key: str = SEEN_KEY) -> Polygons | None:
    """The area that an output's run saw, in that run's CRS, or None if it records none.

    It has one polygon for each separate part, and no polygon if nothing was seen. Long sides are
    divided, so that they bend when reprojected.
    """
    if key not in metadata:
        return None
    try:
        stored = json.loads(metadata[key])
        wkb = zlib.decompressobj().decompress(base64.b64decode(stored["pixels"]), _LARGEST_WKB)
        area, crs = shapely.from_wkb(wkb), stored["crs"]
        transform = Affine(*map(float, stored["transform"]))
        if crs is not None:
            crs_tools.parse(crs)
        if not (isinstance(area, shapely.MultiPolygon) and area.is_valid):
            raise ValueError("The area is no valid multipolygon.")
        if not 0 < abs(transform.determinant) < math.inf or not np.isfinite(transform[:6]).all():
            raise ValueError("The transform places nothing.")
    except (
        ValueError,
        KeyError,
        TypeError,
        RecursionError,
        zlib.error,
        shapely.errors.GEOSException,
        InputError,
    ) as error:
        raise InputError(
            f"The layer's record of the area that was seen ({key}) is damaged; remove it from "
            "the layer's metadata, or find the buildings again."
        ) from error
    parts = shapely.segmentize(shapely.get_parts(area), max(_LONGEST_SIDE, area.length / 100_000))
    return Polygons("the area that was seen", repair(Grid(crs, transform, 0, 0).to_map(parts)), crs)


class SeenRecorder:
    """Notes which pixels of ``extent`` had data, in a temporary file in ``folder``.

    They are traced in fixed cells, so the result depends on neither the blocks nor their order.
    """

    def __init__(self, grid: Grid, extent: Box, folder: Path | None) -> None:
        self._grid, self._corner = grid.cut(extent), (-extent.top, -extent.left)
        self._blocks: dict[tuple[int, int], list[tuple[Box, int, int]]] = defaultdict(list)
        self._masks = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, result: BlockResult) -> None:
        if result.seen:
            box = result.box.moved(*self._corner)
            entry = box, self._masks.tell(), self._masks.write(result.gaps)
            for cell in (box & self._grid.box).cells(_CELL):
                self._blocks[cell].append(entry)

    def text(self) -> str:
        """The value of the metadata's entry."""
        pieces, room = [], _MOST_VERTICES
        for cell in sorted(self._blocks):
            pieces.append(self._piece(cell, max(room * _SHARE_OF_A_CELL, 16)))
            room -= shapely.get_num_coordinates(pieces[-1])
        parts = shapely.get_parts(shapely.simplify(shapely.union_all(pieces), 0))
        largest = np.argsort(-shapely.area(parts), kind="stable")[:_MOST_PARTS]
        area = _polygonal(parts[largest])
        text, margin = self._encoded(area), 1
        while len(text) > (
            _USUAL_TEXT if 2 * margin * self._grid.mean_pixel_size < _USUAL_LOSS else _LONGEST_TEXT
        ):
            # Thinning moves a border by no more than it has first been drawn in.
            text = self._encoded(area.buffer(-margin, quad_segs=4).simplify(0.97 * margin))
            margin *= 2
        return text

    def close(self) -> None:
        self._masks.close()

    def _piece(self, cell: tuple[int, int], most_vertices: float) -> shapely.Geometry:
        box, blocks = Box.cell(*cell, _CELL) & self._grid.box, self._blocks[cell]
        if sum((block & box).area for block, _, length in blocks if not length) == box.area:
            return box_polygon(box)
        seen = np.zeros(box.shape, np.uint8)
        for block, start, length in blocks:
            self._masks.seek(start)
            shared, gaps = block & box, BlockResult.unpack_gaps(block, self._masks.read(length))
            seen[shared.within(box)] = ~gaps[shared.within(block)]
        return box_polygon(box) if seen.all() else _traced(seen, box, most_vertices)

    def _encoded(self, area: shapely.Geometry) -> str:
        # Quarters of a pixel have few digits, and so compress well.
        wkb = _polygonal(shapely.set_precision(area, 0.25)).normalize().wkb
        crs = None if crs_tools.is_placeholder(self._grid.crs) else self._grid.crs
        stored = {
            "crs": crs and crs_tools.code_or_wkt(crs),
            "transform": self._grid.transform[:6],
            "pixels": base64.b64encode(zlib.compress(wkb)).decode(),
        }
        return json.dumps(stored)


def _traced(seen: Array, box: Box, most_vertices: float) -> shapely.MultiPolygon:
    """The seen part of a cell, drawn in from its gaps until it has few enough vertices."""
    # A stray pixel or a hairline between two sheets hides no building.
    seen = cv2.morphologyEx(seen, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    for tolerance in (2**power for power in range(_CELL.bit_length())):
        inner = cv2.erode(seen, np.ones((2 * tolerance - 1,) * 2, np.uint8))
        # The trace runs beyond the cell and is then cut, so that neighbouring cells meet exactly.
        rim = tolerance + 2
        contours, hierarchy = cv2.findContours(
            np.pad(inner, rim, "edge"), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE
        )
        if len(contours) > most_vertices / 4:
            continue
        rings: dict[int, list[Array]] = defaultdict(list)
        for number, contour in enumerate(contours):
            if len(contour) > 2:
                # A shell comes before its holes, and has no parent.
                parent = hierarchy[0, number, 3]
                points = contour[:, 0] + (box.left - rim + 0.5, box.top - rim + 0.5)
                rings[number if parent < 0 else parent].append(points)
        polygons = np.array([shapely.Polygon(shell, holes) for shell, *holes in rings.values()])
        thinned = repair(shapely.simplify(repair(polygons.astype(object)), tolerance))
        piece = _polygonal(shapely.intersection(shapely.union_all(thinned), box_polygon(box)))
        if shapely.get_num_coordinates(piece) <= most_vertices:
            return piece
    return shapely.MultiPolygon()


def _polygonal(geometries: Array | shapely.Geometry) -> shapely.MultiPolygon:
    parts = shapely.get_parts(geometries)
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
