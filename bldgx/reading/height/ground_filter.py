"""Derives the terrain from a surface model with a progressive morphological filter.

The surface is opened with a square kernel of growing size. Each step lowers a hill only a little,
but removes a building or a wood all at once, so a sudden drop marks an object. The terrain under
the objects is then interpolated from the ground around them.
"""

from collections.abc import Iterable, Iterator
from functools import reduce

import cv2
import numpy as np

from bldgx.core.arrays import Array

CELL = 2.0  # metres
# These are the largest kernel radii, in cells, for small objects (houses and trees) and for large
# objects (halls and woods).
_SMALL, _LARGE = 7, 50
# A cell belongs to an object if one step of the opening lowers it by more than this many metres.
# The values are for small objects on the original surface, for small objects once the slope has
# been subtracted, and for large objects.
_DROP, _LEVELLED_DROP, _HALL_DROP = 1.1, 0.23, 1.8
# A large object must have a wall along more than this share of its border.
_WALLED_SHARE = 0.55
_LARGEST_AREA = 150_000  # m2
# A cell that is this many metres below all its surroundings is an outlier.
_PIT = 2.5
# So is one that is this many metres below the cell of this rank, counted from the lowest, in each
# of the blocks around it. The blocks have this many cells on a side.
_DEEP_PIT, _RANK, _RANK_BLOCK = 5.0, 8, 8
# Land is levelled first if a quarter of it is steeper than this. Its shape is fitted to every so
# many cells, with weights that fall off over so many of those samples.
_STEEP, _HILL_STEP, _HILL_SIGMA = 0.3, 4, 5.0
_FEWEST_HILL_POINTS = 25
# A cell that is less than this many metres above the interpolated terrain counts as ground.
_NEAR_GROUND = 0.25
# The terrain is blurred with this standard deviation, in cells, to estimate its overall slope.
_TREND_SIGMA = 8.0
# The interpolation runs this many multigrid cycles.
_CYCLES = 3
_CROSS = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]], np.float32) / 4


def find_terrain(surface: Array) -> Array:
    """Return the terrain under a surface model whose cells are ``CELL`` metres wide.

    Both are float32 elevations in metres. NaN marks an unknown cell in ``surface``.
    """
    known = np.isfinite(surface)
    if not known.any():
        return surface
    level = np.float32(surface[known].min())
    surface = _without_pits(surface - level)
    known = np.isfinite(surface)
    hillside = _steep_hillside(surface)
    surface = surface - hillside
    small, opened = _small_objects(surface, _DROP)
    large = _large_objects(surface, opened)
    terrain = _filled(surface, known & ~small & ~large)
    # On a slope, a low house may be no higher than the ground uphill of it. Subtract the overall
    # slope and search again.
    trend = cv2.GaussianBlur(terrain, (0, 0), _TREND_SIGMA)
    relief = surface - trend
    small, opened = _small_objects(relief, _LEVELLED_DROP)
    ground = known & ~small & ~large & ~_large_objects(relief, opened)
    terrain = _filled(relief, ground)
    trend += hillside
    terrain = np.where(relief < terrain + _NEAR_GROUND, relief, terrain)
    return terrain + trend + _rise_to_the_centre(trend) + level


def span_ground(ground: Array) -> Array:
    """Return the terrain from the known ground alone, in the form that ``find_terrain`` does."""
    known = np.isfinite(ground)
    if not known.any():
        return ground
    level = np.float32(ground[known].min())
    terrain = _filled(ground - level, known)
    return terrain + _rise_to_the_centre(cv2.GaussianBlur(terrain, (0, 0), _TREND_SIGMA)) + level


def _rise_to_the_centre(trend: Array) -> Array:
    """A cell's lowest sample lies a quarter of a cell downhill of its centre along each axis."""
    across, down = (cv2.Sobel(trend, -1, *axis, ksize=1) for axis in ((1, 0), (0, 1)))
    return (np.abs(across) + np.abs(down)) / 8


def _square(radius: int) -> Array:
    return np.ones((2 * radius + 1,) * 2, np.uint8)


def _without_pits(surface: Array) -> Array:
    """Replace low outliers with NaN. Image matching produces them, above all on water."""
    filled = np.nan_to_num(surface, nan=1e9)
    # Compare each cell with the lowest point 6 to 34 m away in any direction. Looking that far
    # preserves courtyards, which are no lower than the street outside.
    blocks = np.pad(cv2.erode(filled, _square(7)), 10, constant_values=1e9)
    shifts = [
        (down, right) for down in (0, 10, 20) for right in (0, 10, 20) if (down, right) != (10, 10)
    ]
    around = reduce(
        np.minimum, (blocks[y : y + len(filled), x : x + filled.shape[1]] for y, x in shifts)
    )
    lone = (filled < around - _PIT) & (around < 1e9)
    # Pits that lie near each other pass that test, but not a comparison with a low rank of the
    # cells in each block nearby. Their rims, which resampling has smeared, go with them.
    rows, columns = (-(-side // _RANK_BLOCK) for side in filled.shape)
    padded = np.full((rows * _RANK_BLOCK, columns * _RANK_BLOCK), 1e9, np.float32)
    padded[: len(filled), : filled.shape[1]] = filled
    cells = padded.reshape(rows, _RANK_BLOCK, columns, _RANK_BLOCK).swapaxes(1, 2)
    low = np.partition(cells.reshape(rows, columns, -1), _RANK)[..., _RANK]
    low = cv2.erode(low, _square(2)).repeat(_RANK_BLOCK, 0).repeat(_RANK_BLOCK, 1)
    low = low[: len(filled), : filled.shape[1]]
    deep = (filled < low - _DEEP_PIT) & (low < 1e9)
    return np.where(lone | (cv2.dilate(deep.view(np.uint8), _square(1)) > 0), np.nan, surface)


def _steep_hillside(surface: Array) -> Array:
    """Return the broad shape of the land where that is steep, or zeros where it is not.

    On a steep slope a roof is lower than the ground just uphill, and no opening finds it. The shape
    is a plane fitted around each point, which unlike a blur is not bent by the edge of the data.
    """
    coarse = surface[::_HILL_STEP, ::_HILL_STEP].astype(float)
    weight = np.isfinite(coarse).astype(float)
    terms = [weight, *(weight * place for place in np.indices(coarse.shape))]

    def nearby(plane: Array) -> Array:
        return cv2.GaussianBlur(plane, (0, 0), _HILL_SIGMA, borderType=cv2.BORDER_CONSTANT)

    normal = np.array([[nearby(a * b) for a in terms] for b in terms]).transpose(2, 3, 0, 1)
    load = np.stack([nearby(term * np.nan_to_num(coarse)) for term in terms], 2)[..., None]
    height, down, across = np.moveaxis((np.linalg.pinv(normal, 1e-12) @ load)[..., 0], 2, 0)
    slopes = np.hypot(down, across)[weight > 0] / (_HILL_STEP * CELL)
    if len(slopes) < _FEWEST_HILL_POINTS or np.percentile(slopes, 75) < _STEEP:
        return np.zeros_like(surface)
    rows, columns = np.indices(coarse.shape)
    fitted = (height + down * rows + across * columns).astype(np.float32)
    scale = np.eye(2, 3) / _HILL_STEP
    # Beyond the last sample, the slope goes on.
    fitted = np.pad(fitted, ((0, 1), (0, 1)), "reflect", reflect_type="odd")
    return cv2.warpAffine(
        fitted, scale, surface.shape[::-1], flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    )


def _openings(surface: Array, radii: Iterable[int]) -> Iterator[tuple[Array, Array]]:
    """Yield the opening for each radius, and how far it lies below the previous opening.

    Kernels are centred only on known cells.
    """
    known = np.isfinite(surface)
    before = eroded = np.where(known, surface, np.float32(1e9))
    reached = 0
    for radius in radii:
        eroded, reached = cv2.erode(eroded, _square(radius - reached)), radius
        opened = cv2.dilate(np.where(known, eroded, np.float32(-1e9)), _square(radius))
        yield opened, (before - opened) * known
        before = opened


def _small_objects(surface: Array, least_drop: float) -> tuple[Array, Array]:
    """Return the mask of the small objects, and the surface with them removed."""
    found = np.zeros(surface.shape, bool)
    for opened, drop in _openings(surface, range(1, _SMALL + 1)):  # noqa: B007
        found |= drop > least_drop
    return found, np.where(np.isfinite(surface), opened, np.nan)


def _large_objects(surface: Array, opened: Array) -> Array:
    """Return the mask of the large objects, such as halls and woods.

    They have a steep side along most of their border, unlike a hilltop with one steep bank.
    ``opened`` is the surface without its small objects. The search runs at half resolution.
    """
    coarse = np.ascontiguousarray(opened[::2, ::2])
    known = np.isfinite(coarse)
    walls, dropped = _walls(coarse), np.zeros(coarse.shape, bool)
    # Search both surfaces. The opened one reveals walls that trees hid, and the original one keeps
    # the uphill walls that the opening wears down on a slope.
    found = _raised_platforms(coarse, walls)
    unopened = np.ascontiguousarray(surface[::2, ::2])
    found |= _raised_platforms(unopened, _walls(unopened))
    for _, drop in _openings(coarse, range(_SMALL // 2 + 1, _LARGE // 2 + 1)):
        if ((drop > _HALL_DROP) & ~(found | dropped)).any():
            dropped |= drop > _HALL_DROP
            found |= _mostly(dropped, _rim(dropped | ~known) & dropped, walls)
    found = cv2.dilate(found.view(np.uint8), _square(1))
    return found.repeat(2, 0).repeat(2, 1)[: len(opened), : opened.shape[1]] > 0


def _walls(surface: Array) -> Array:
    """Return the mask of the cells where the surface is much steeper than it is nearby."""
    low, high = _extremes(surface, 1)
    relief = np.where(np.isfinite(surface), high - low, 0)
    return relief > _HALL_DROP + cv2.medianBlur(cv2.erode(relief, _square(1)), 5)


def _raised_platforms(surface: Array, walls: Array) -> Array:
    """Return the mask of the smooth areas that step down along most of their border.

    On a slope, an opening removes such an area gradually, so no sudden drop marks it.
    """
    smooth = np.isfinite(surface) & ~walls
    low, high = _extremes(surface, 2)
    steps_down = (cv2.dilate(walls.view(np.uint8), _square(1)) > 0) & (2 * surface > low + high)
    platforms = _mostly(smooth, _rim(np.pad(smooth, 1))[1:-1, 1:-1], steps_down)
    return cv2.dilate(platforms.view(np.uint8), _square(1)) > 0


def _extremes(surface: Array, radius: int) -> tuple[Array, Array]:
    low = cv2.erode(np.nan_to_num(surface, nan=1e9), _square(radius))
    return low, cv2.dilate(np.nan_to_num(surface, nan=-1e9), _square(radius))


def _rim(mask: Array) -> Array:
    return mask & (cv2.erode(mask.view(np.uint8), _square(1)) == 0)


def _mostly(mask: Array, rim: Array, marked: Array) -> Array:
    """Return the connected components of ``mask`` whose ``rim`` cells are mostly ``marked``.

    Components larger than a big factory (``_LARGEST_AREA``) are left out.
    """
    count, numbered, stats, _ = cv2.connectedComponentsWithStats(
        mask.view(np.uint8), connectivity=4
    )
    labels = np.asarray(numbered, np.int32)
    votes = np.bincount(labels[rim], marked[rim] - _WALLED_SHARE, count)
    return ((votes > 0) & (stats[:, cv2.CC_STAT_AREA] * (2 * CELL) ** 2 < _LARGEST_AREA))[
        labels
    ] & mask


def _filled(values: Array, known: Array) -> Array:
    """Interpolate the unknown cells by solving Laplace's equation, which continues a slope."""
    if not known.any():
        return np.full(values.shape, np.nanmin(values), np.float32)
    result = np.where(known, values, _spread(np.where(known, values, 0), known.astype(np.float32)))
    free = (~known).astype(np.float32)
    for _ in range(_CYCLES):
        result = _relaxed(result, np.zeros_like(result), free)
    return result


def _halved(plane: Array) -> Array:
    size = [(side + 1) // 2 for side in plane.shape[::-1]]
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA)


def _spread(total: Array, weight: Array) -> Array:
    """Fill each unknown cell with a first guess, from the finest pyramid level that has data."""
    mean = total / np.maximum(weight, 1e-12)
    if weight.all():
        return mean
    return np.where(
        weight > 0, mean, cv2.resize(_spread(_halved(total), _halved(weight)), total.shape[::-1])
    )


def _relaxed(values: Array, load: Array, free: Array) -> Array:
    """Run one multigrid cycle, with damped Jacobi iterations as the smoother.

    In the solution, each ``free`` cell equals the mean of its four neighbours plus ``load``.
    """

    def excess() -> Array:
        return (cv2.filter2D(values, -1, _CROSS, borderType=cv2.BORDER_REPLICATE) + load) * free

    values = values + 0.8 * excess()
    coarse_free = (_halved(free) > 0.99).astype(np.float32)
    if min(values.shape) > 4 and coarse_free.any():
        error = _relaxed(np.zeros_like(coarse_free), 4 * _halved(excess()), coarse_free)
        values = values + cv2.resize(error, values.shape[::-1]) * free
    for _ in range(3):
        values = values + 0.8 * excess()
    return values
