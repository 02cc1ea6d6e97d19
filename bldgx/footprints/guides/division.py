"""How each kind of guide divides one roof.

Each rule takes the roof, the parts that the model alone sees in it, and the guide over its box. It
returns the new parts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.splitting.regions import Regions, depths, relabel
from bldgx.footprints.splitting.watershed import Borders, Roof, above, components, flood

# A guide of points has this number where the imagery ends.
IMAGERY_ENDS = -1
# Where the model sees no wall, a border is drawn half-way between two markers. For that the relief
# rises by this many levels for each metre from a marker, up to a distance.
_RISE, _RISING_FOR = 15.0, 5.0
# Points within twice this many metres of each other are one.
_POINT_RADIUS = 0.7
# A part without a dot joins a neighbour that has one, unless the building probability between them
# is below this. It may do so through a few other parts, but not through a whole street.
_CLEAR_GAP, _MOST_LINKS = 0.6, 2
# These are mean edge probabilities along a border.
_FAINT_WALL, _FAIR_WALL, _CLEAR_WALL = 0.06, 0.2, 0.85
# Between addresses, a part with the first share of its neighbour's area needs a fair wall, and one
# with the second only a faint one.
_UNEQUAL = (0.2, 0.6)
_SMALLEST_HOUSE = 8.0  # m2
_RIM = 0.7  # metres
# A footprint that has less than this share on a roof is that of a neighbour, or is demolished.
_ON_THE_ROOF = 0.3
# This share of the way from a footprint's wall to its middle is too unsure to be its marker.
_ROUGH_RIM = 0.2
# A parcel's line may move this many metres, onto a wall that the model sees.
_SLACK = 0.5
# A strip of roof on a parcel is its neighbour's eaves if it is narrower than the first width, or
# than the second while it fills little of the parcel.
_EAVES, _WIDE_EAVES, _FILLED = 1.6, 2.6, 0.25
# A roof whose edge probability stays under the second figure across this many metres is a hall,
# since hardly any row of houses is so deep.
_HALL, _NO_WALL = 15.0, 0.1
# More parts than this in one polygon are several buildings, however faint their walls.
_MOST_WINGS = 5
# A part with less than this share of its neighbour's area is a wing of it, whatever the wall.
_WING = 0.5

Doubt = Callable[[Borders, Array, Array], Array]
"""Says which borders are doubted, from their edge probabilities and their sides' sorted m2."""


class Drawn(NamedTuple):
    """The number of the guide's feature at each pixel, and its area and perimeter in pixels.

    ``is_coarse`` says that the guide's polygons often hold several houses each.
    """

    numbers: Array
    sizes: Array
    is_coarse: bool


def by_dots(roof: Roof, parts: Array, guide: Drawn) -> Array:
    """Give each dot one building. A part far from all dots stays, as in an area not yet dotted."""
    is_dot = (guide.numbers > 0) & roof.mask
    is_claimed = np.bincount(parts[is_dot], minlength=parts.max() + 1) > 0
    if len(is_claimed) > 2:
        borders = Borders(parts)
        is_joined = borders.mean(roof.building) >= _CLEAR_GAP
        # The dot of a house that the imagery cuts off may lie beyond it.
        is_cut = np.bincount(parts[guide.numbers == IMAGERY_ENDS], minlength=len(is_claimed)) > 0
        is_joined &= ~(is_cut & ~is_claimed)[borders.sides].any(axis=0)
        links = borders.sides[:, is_joined]
        for _ in range(_MOST_LINKS):
            is_claimed[links[:, is_claimed[links].any(axis=0)]] = True
    claimed = is_claimed.take(parts)
    if np.count_nonzero(is_dot) == 1:
        return np.where(claimed, parts.max() + 1, parts)
    grown = _grown(roof, _around_points(roof, is_dot, claimed), claimed)
    return np.where(claimed, grown + parts.max(), parts)


def by_addresses(roof: Roof, parts: Array, guide: Drawn) -> Array:
    """Divide each part among its addresses, and keep the borders on which a wall is seen."""
    is_address = (guide.numbers > 0) & roof.mask
    crowded = np.flatnonzero(np.bincount(parts[is_address]) >= 2).tolist()
    boxes = Regions(parts).boxes if crowded else {}
    for label in crowded:
        top, left, bottom, right = boxes[label]
        where = np.s_[top:bottom, left:right]
        part = Roof(parts[where] == label, roof.building[where], roof.edge[where], *roof[3:])
        grown = _grown(part, _around_points(part, is_address[where], part.mask), part.mask)
        # The edge along the roof's own rim is no sign of a wall within it.
        inner = part._replace(
            edge=part.edge * (depths(part.mask) * math.sqrt(roof.pixel_area) > _RIM)
        )
        kept = _without_doubted(inner, grown, _is_unseen)
        np.copyto(parts[where], kept + parts.max(), where=part.mask)
    return parts


def by_footprints(roof: Roof, parts: Array, guide: Drawn) -> Array:
    """Give each footprint on the roof one building. A part outside them all is a new one."""
    numbers, sizes, is_coarse = guide
    found, counts = np.unique(numbers[roof.mask], return_counts=True)
    standing = found[counts >= _ON_THE_ROOF * sizes[found, 0]]
    if not len(standing) or (len(standing) == 1 and parts.max() == 1):
        return parts
    numbers = np.where(np.isin(numbers, standing), numbers, 0)
    half_widths = 2 * sizes[numbers, 0] / sizes[numbers, 1]
    markers = numbers * ((depths(numbers) > _ROUGH_RIM * half_widths + 0.5) & roof.mask)
    is_new = 2 * np.bincount(parts.ravel(), numbers.ravel() > 0) < np.bincount(parts.ravel())
    is_new[0] = False
    outside = parts * (is_new.take(parts) & (numbers == 0))
    markers = np.where(depths(outside) > 1, outside + standing.max(), markers)
    if not markers.any():
        return parts
    pieces = _grown(roof, markers, roof.mask)
    if np.count_nonzero(roof.areas(parts)) <= (1 if is_coarse else _MOST_WINGS):
        return pieces
    return _with_walls(roof, parts, pieces, math.inf, is_coarse=is_coarse)


def by_parcels(roof: Roof, parts: Array, guide: Drawn) -> Array:
    """Cut the roof along the parcels' lines. Within a parcel, keep only the clear walls."""
    (numbers, sizes, is_coarse), pixel = guide, math.sqrt(roof.pixel_area)
    pieces = (numbers + 1) * roof.mask
    if ((pieces != pieces.max()) & roof.mask).any():
        pieces = relabel(pieces, connectivity=4)
        inward, areas = depths(pieces) * pixel, roof.areas(pieces)
        widths, parcels = np.zeros(len(areas)), np.zeros(len(areas), int)
        np.maximum.at(widths, pieces[roof.mask], 2 * inward[roof.mask])
        parcels[pieces] = numbers
        is_filled = areas >= _FILLED * sizes[parcels, 0] * roof.pixel_area
        is_house = (widths >= np.where(is_filled, _EAVES, _WIDE_EAVES)) & (areas > 0)
        markers = pieces * (is_house.take(pieces) & (inward > _SLACK + pixel / 2))
        pieces = _grown(roof, markers, roof.mask) if is_house.sum() > 1 else roof.mask * 1
        pieces = _with_whole_halls(roof, pieces)
    if parts.max() == 1:
        return pieces
    return _with_walls(roof, parts, pieces, _CLEAR_WALL, is_coarse=is_coarse)


RULES = {
    "dots": by_dots,
    "addresses": by_addresses,
    "footprints": by_footprints,
    "parcels": by_parcels,
}


def _metres_from(roof: Roof, mask: Array) -> Array:
    """Return each pixel's distance from the mask. Oblong pixels are made square for that."""
    away, size = (~mask).view(np.uint8), math.sqrt(roof.pixel_area)
    if abs(math.log(roof.aspect)) < 0.1:
        return cv2.distanceTransform(away, cv2.DIST_L2, 5) * size
    across, down = max(1 / roof.aspect, 1), max(roof.aspect, 1)
    square = cv2.resize(away, None, fx=across, fy=down, interpolation=cv2.INTER_NEAREST_EXACT)
    distances = cv2.distanceTransform(square, cv2.DIST_L2, 5) * size / math.sqrt(across * down)
    return cv2.resize(distances, mask.shape[::-1]) * ~mask


def _around_points(roof: Roof, is_point: Array, within: Array) -> Array:
    return components((_metres_from(roof, is_point & within) <= _POINT_RADIUS) & within)


def _grown(roof: Roof, markers: Array, within: Array) -> Array:
    """Flood from the markers. The root makes the most of walls that the model barely sees."""
    rise = _RISE * np.minimum(_metres_from(roof, markers > 0), _RISING_FOR)
    relief = np.sqrt(roof.relief * np.float32(255 / 4)) + rise
    return flood(relief.astype(np.uint8), markers.astype(np.int32), within)


def _without_doubted(roof: Roof, labels: Array, doubt: Doubt) -> Array:
    """Remove the doubted borders, the faintest first, and judge those that are left afresh."""
    borders, areas = Borders(labels), roof.areas(labels)
    new_labels = np.arange(len(areas))
    while borders.sides.size:
        walls, sizes = borders.mean(roof.edge), np.bincount(new_labels, areas)[borders.sides]
        if not (is_doubted := doubt(borders, walls, np.sort(sizes, axis=0))).any():
            break
        ranks = np.where(is_doubted, np.argsort(np.argsort(walls, kind="stable")), len(walls))
        faintest = np.full(len(areas), len(walls))
        np.minimum.at(faintest, borders.sides.ravel(), np.tile(ranks, 2))
        is_removed = is_doubted & (faintest[borders.sides] == ranks).all(axis=0)
        joined = np.arange(len(areas))
        joined[borders.sides[1, is_removed]] = borders.sides[0, is_removed]
        borders.join(joined)
        new_labels = joined[new_labels]
    return new_labels.take(labels)


def _is_unseen(borders: Borders, walls: Array, areas: Array) -> Array:
    """The smaller a part is beside its neighbour, the clearer must be the wall between them."""
    needed = np.interp(areas[0] / areas[1], _UNEQUAL, (_FAIR_WALL, _FAINT_WALL))
    return (walls < needed) | (areas[0] < _SMALLEST_HOUSE)


def _with_whole_halls(roof: Roof, pieces: Array) -> Array:
    """Remove the borders that run through a hall where no wall is seen."""
    calm = roof.mask & ~above(roof.edge, _NO_WALL)
    radius = _HALL / 2 - 1
    if calm.sum() * roof.pixel_area < math.pi * radius**2:
        return pieces
    if not (is_middle := depths(calm) * math.sqrt(roof.pixel_area) >= radius).any():
        return pieces
    in_hall = (_metres_from(roof, is_middle) <= _HALL / 2) * np.uint8(255)
    return _without_doubted(
        roof,
        pieces,
        lambda borders, walls, _: (walls < _FAIR_WALL) & (borders.mean(in_hall) > 0.5),
    )


def _with_walls(roof: Roof, parts: Array, pieces: Array, clear: float, *, is_coarse: bool) -> Array:
    """Divide each piece that is plainly several buildings, or has a wall as ``clear`` as this."""
    both = relabel(pieces * (parts.max() + 1) + parts, connectivity=4)
    piece_of = np.zeros(both.max() + 1, int)
    piece_of[both] = pieces
    # Only the parts that lie mostly in a piece count towards its buildings.
    part_of = np.zeros_like(piece_of)
    part_of[both] = parts
    is_house = roof.areas(both) >= np.maximum(roof.areas(parts)[part_of] / 2, _SMALLEST_HOUSE)
    is_estate = np.bincount(piece_of, is_house) > (1 if is_coarse else _MOST_WINGS)
    if clear > 1 and not is_estate.any():
        return pieces

    def is_doubted(borders: Borders, walls: Array, areas: Array) -> Array:
        (piece, other), (smaller, larger) = piece_of[borders.sides], areas
        is_wall = (walls >= clear) & (smaller >= _WING * larger)
        is_wall |= (borders.mean(roof.building) < _CLEAR_GAP) | is_estate[piece]
        return (piece == other) & (~is_wall | (smaller < _SMALLEST_HOUSE))

    return _without_doubted(roof, both, is_doubted)
