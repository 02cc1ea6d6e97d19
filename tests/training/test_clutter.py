import numpy as np
import pytest

from bldgx.core.channels import GROUND_LEVEL
from bldgx.training.data.example import KNOWN, Sample
from bldgx.training.data.scenery import add_road, add_shadows, add_trees

ROOF = (200, 60, 50, 150)
seeds = pytest.mark.parametrize("seed", range(8))


def wooded_street():
    """Sixteen red houses in a wood, with a strip of padding on the left."""
    numbers = np.zeros((160, 160), "uint16")
    for index, (row, column) in enumerate(np.ndindex(4, 4), 1):
        numbers[row * 40 + 12 : row * 40 + 28, column * 36 + 20 : column * 36 + 40] = index
    bands = np.random.default_rng(0).integers(0, 60, (160, 160, 1)) + np.array([30, 70, 20, 90])
    bands[numbers > 0] = ROOF
    planes = np.dstack([(numbers > 0) * 255, *np.full((3, 160, 160), 255)])
    planes[:, :10, KNOWN] = 0
    return Sample(bands.astype("uint8"), planes.astype("uint8"), numbers)


def changes(add, seed):
    before, crop = wooded_street(), wooded_street()
    add(crop, np.random.default_rng(seed))
    assert np.array_equal(crop.planes, before.planes)
    assert np.array_equal(crop.numbers, before.numbers)
    changed = np.abs(crop.bands.astype(int) - before.bands).max(axis=2) > 8
    assert not changed[:, :4].any()
    return crop, changed


@seeds
def test_a_road_lies_on_the_ground_and_never_on_a_roof(seed):
    crop, changed = changes(lambda crop, random: add_road(crop, 0.3, random, has_height=True), seed)
    assert changed.mean() > 0.03
    assert not changed[crop.numbers > 0].any()
    assert np.median(crop.bands[changed, 3]) == GROUND_LEVEL


def test_trees_hang_over_roofs_but_bury_none():
    hidden = []
    for seed in range(8):
        crop, _ = changes(add_trees, seed)
        is_green = crop.bands[..., 1] > crop.bands[..., 0]
        hidden += [is_green[crop.numbers == number].mean() for number in range(1, 17)]
    assert 0.05 < max(hidden) < 0.4


@seeds
def test_shadows_darken_a_part_of_the_picture_and_leave_the_heights(seed):
    crop, changed = changes(add_shadows, seed)
    assert changed.mean() < 0.9
    assert crop.bands[..., :3].sum() < wooded_street().bands[..., :3].sum()
    assert (crop.bands <= wooded_street().bands).all()
    assert np.array_equal(crop.bands[..., 3], wooded_street().bands[..., 3])
