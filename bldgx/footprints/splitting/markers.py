"""Finds one marker in each house of a roof, from the probabilities alone.

A marker is a core: an area of high building probability and low edge probability. The model sees
the walls between small houses less clearly, so among those it is enough that the cores part at a
lower edge probability.
"""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.splitting.watershed import Roof, above, components
from bldgx.networks.card import Thresholds

# The fine and the finest cores lie below these shares of the usual edge probability.
_FINE, _FINEST = 0.7, 0.3
# The size of the local houses is the median of this many of the roof's nearest fine cores. Fewer
# than the second number say too little, and cores under the area are specks.
_NEIGHBOURS, _FEWEST_CORES, _SPECK = 25, 8, 2.0
# Houses are small where that median is under so many m2. A higher `high` makes all cores smaller,
# so there is one figure for each of these two values of it.
_HIGHS, _SMALL_CORES = (0.8, 0.9), (11.0, 9.0)
# A marker among small houses needs this share of the median.
_LEAST_SHARE = 0.15


def find_markers(roof: Roof, thresholds: Thresholds) -> Array:
    """Return an int32 array in which each marker has a number of its own."""
    is_sure = roof.mask & above(roof.building, thresholds.high)

    def cores_below(share: float) -> Array:
        return components(is_sure & ~above(roof.edge, share * thresholds.edge))

    usual = cores_below(1)
    usual_areas = roof.areas(usual)
    markers = usual * (usual_areas >= thresholds.marker_area).take(usual)
    # An edge threshold of 1 turns the edges off.
    if usual_areas.sum() < _FEWEST_CORES * _SPECK or thresholds.edge == 1:
        return markers
    fine = cores_below(_FINE)
    if fine.max() < _FEWEST_CORES or (sizes := _local_sizes(roof, fine)) is None:
        return markers

    least = np.clip(_LEAST_SHARE * sizes, 1, max(thresholds.marker_area, 1))
    is_large = roof.areas(fine) >= least
    is_small_house = is_large & (sizes < np.interp(thresholds.high, _HIGHS, _SMALL_CORES))
    finest = cores_below(_FINEST)
    in_usual, in_fine = _parents(fine, usual), _parents(finest, fine)
    is_replaced = np.bincount(in_usual[is_small_house], minlength=len(usual_areas)) > 0
    is_finest = (roof.areas(finest) >= least[in_fine]) & is_small_house[in_fine]
    has_several = np.bincount(in_fine[is_finest], minlength=len(sizes)) >= 2
    return components(
        (markers > 0) & ~is_replaced.take(usual)
        | (is_large & is_replaced[in_usual] & ~has_several).take(fine)
        | (is_finest & has_several[in_fine]).take(finest)
    )


def _local_sizes(roof: Roof, cores: Array) -> Array | None:
    """Return the median m2 of the cores around each core, or None if there are too few."""
    areas = roof.areas(cores)
    counted = np.flatnonzero(areas >= _SPECK)
    if len(counted) < _FEWEST_CORES:
        return None
    if len(counted) <= _NEIGHBOURS:
        return np.full(len(areas), np.median(areas[counted]))
    centres = cv2.connectedComponentsWithStats((cores > 0).view(np.uint8), connectivity=4)[3]
    places, medians = centres @ (1, 1j), []
    for chunk in np.array_split(places, len(places) // 200 + 1):
        nearest = np.abs(chunk[:, None] - places[counted]).argpartition(_NEIGHBOURS)
        medians.append(np.median(areas[counted][nearest[:, :_NEIGHBOURS]], axis=1))
    return np.concatenate(medians)


def _parents(inner: Array, outer: Array) -> Array:
    """Return, for each of the ``inner`` labels, the ``outer`` one that it lies in."""
    parents = np.zeros(inner.max() + 1, int)
    parents[inner[inner > 0]] = outer[inner > 0]
    return parents
