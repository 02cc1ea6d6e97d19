"""Finds the pixels of the one building that a point or a box marks.

A small network does this from the imagery, the main model's probabilities and the outlines that
are there. It needs nothing else of the main model, so it serves every model.
"""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.correcting.view import View
from bldgx.networks.onnx import runtime

NETWORK_FILE = "marks.onnx"
# A point is first looked at in a view of this many metres. While the building reaches the view's
# border, the view is widened, up to the limit.
_FIRST_VIEW, _WIDEST_VIEW, _NARROWEST_VIEW = 32.0, 300.0, 12.0
_WIDENING = 2.0
# The last view is this many times as wide as the building or its box.
BOX_VIEW, POINT_VIEW = 1.5, 2.0

Read = Callable[[Box], Array]
"""Gives the uint8 colours and both probabilities over a box of the scene, channels last."""


class Segment(NamedTuple):
    """The uint8 probability, over a box of the scene, that a pixel belongs to the building."""

    box: Box
    probability: Array


def segment(mark: shapely.Geometry, outlines: Array, read: Read, pixel_size: float) -> Segment:
    """Segment the marked building. ``mark`` and ``outlines`` are in the scene's pixels."""
    least = _NARROWEST_VIEW / pixel_size

    def look(view: View) -> Array:
        near = outlines[shapely.dwithin(outlines, shapely.Point(view.x, view.y), view.side)]
        planes = view.planes(read(view.box), view.box, mark, near)
        # The mean over the four flips is steadier than any one of them.
        flips = [np.s_[::down, ::across] for down in (1, -1) for across in (1, -1)]
        seen = _session().run(None, {runtime.INPUT: np.stack([planes[flip] for flip in flips])})[0]
        mean = np.mean([plane[flip] for plane, flip in zip(seen, flips, strict=True)], axis=0)
        # The user has said that a building is there, so a faint answer is made stronger.
        return mean / min(max(mean.max(), 1e-6), 0.9) * 0.9 if mean.max() < 0.9 else mean

    if not isinstance(mark, shapely.Point):
        view = View.around(mark.bounds, BOX_VIEW, least / 2)
    else:
        view = View(mark.x, mark.y, _FIRST_VIEW / pixel_size)
        while _reaches_border(mask := look(view) > 0.5) and view.side * pixel_size < _WIDEST_VIEW:
            view = view._replace(side=view.side * _WIDENING)
        if mask.any():
            left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
            bounds = np.array([left, top, left + width, top + height]) / len(mask) - 0.5
            view = View.around(bounds * view.side + (view.x, view.y) * 2, POINT_VIEW, least)
    probability = np.rint(255 * view.restore(look(view), view.box)).astype(np.uint8)
    return Segment(view.box, probability)


def _reaches_border(mask: Array) -> bool:
    return bool(mask[[1, -2]].sum() + mask[:, [1, -2]].sum() > 4)


@cache
def _session() -> Any:
    return runtime.open_session(files(__package__).joinpath(NETWORK_FILE).read_bytes(), 1)
