"""What Learn may do to a layer."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from bldgx.core.buildings import Drawn
from bldgx.correcting.revising import are_edited, revise

HOUSE, BESIDE = shapely.box(0, 0, 10, 10), shapely.box(10, 0, 16, 10)
OURS = {name: name for name in ("confidence", "area_m2")}


def revised(old, new, fixed=(), removed=()):
    found = [Drawn(shape, {"area_m2": shape.area}) for shape in new]
    keys, removed = np.arange(len(old)), np.array(removed, object)
    return revise(
        keys, np.array(old, object), np.isin(keys, fixed), found, np.zeros(len(new), bool), removed
    )


def test_a_house_stays_if_its_successor_takes_in_what_the_user_removed():
    assert revised([HOUSE], [HOUSE | BESIDE], removed=[BESIDE]) == []


def test_the_larger_part_of_a_divided_outline_keeps_its_record():
    (edit,) = revised([HOUSE | BESIDE], [BESIDE, HOUSE])
    assert (edit.changed[0].shape, edit.removed) == (HOUSE, [])
    assert [(drawn.shape, parent) for drawn, parent in edit.added] == [(BESIDE, 0)]


def test_an_outline_that_is_nearly_the_same_is_not_touched():
    assert revised([HOUSE], [HOUSE.buffer(0.2)]) == []


def terrace(walls):
    ends = sorted(walls)
    return [shapely.box(west, 0, east, 10) for west, east in pairwise(ends) if (west + east) % 4]


terraces = st.sets(st.integers(0, 60), max_size=9).map(terrace)


@settings(max_examples=200)
@given(terraces, terraces, st.sets(st.integers(0, 8)), st.randoms())
def test_any_choice_of_edits_keeps_the_fixed_outlines_and_leaves_no_overlap(
    old, new, fixed, random
):
    layer = dict(enumerate(old))
    for edit in filter(lambda _: random.random() < 0.7, revised(old, new, list(fixed))):
        assert not fixed & {*edit.removed, *edit.changed}
        layer = {key: shape for key, shape in layer.items() if key not in edit.removed}
        layer |= {key: drawn.shape for key, drawn in edit.changed.items()}
        layer |= {drawn.shape.wkt: drawn.shape for drawn, _ in edit.added}
    shapes = list(layer.values())
    assert shapely.union_all(shapes).area == pytest.approx(sum(shape.area for shape in shapes))


@pytest.mark.parametrize(
    "edit",
    [{"source": "survey"}, {"note": "a"}, {"id": "B7"}, {"area_m2": 90}, {"confidence": None}],
)
def test_an_edited_attribute_makes_a_building_the_users(edit):
    row = {
        "id": "0123456789abcdef",
        "source": "a.tif",
        "note": None,
        "area_m2": 100,
        "confidence": 1,
    }
    shapes = np.array([shapely.affinity.translate(HOUSE, 500_000, 5_000_000)] * 3)
    assert are_edited([row, row | edit, row], shapes, "EPSG:32633", OURS).tolist() == [0, 1, 0]
