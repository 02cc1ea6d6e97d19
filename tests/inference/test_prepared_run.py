"""The run that the commands share."""

import gc
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bldgx
from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.inference.run import PreparedRun
from bldgx.networks.model_file import Model, load_model
from bldgx.reading.session import reading_session
from tests.support import read_raster, red_roofs_picture, smooth_noise, write_raster

RUNNING = bldgx.Running(tile=64, overlap=16)


@pytest.fixture
def run(red_roofs):
    write_raster("scene.tif", red_roofs_picture(smooth_noise(0, (230, 310))))
    bldgx.predict("scene.tif", model="fast", probability="seen.tif", running=RUNNING)
    red_roofs.tiles.clear()
    with reading_session():
        prepared = PreparedRun(["scene.tif"], load_model("fast"), Feedback(False), running=RUNNING)
        with closing(prepared):
            yield prepared


@given(
    corner=st.tuples(st.integers(-40, 240), st.integers(-40, 320)),
    size=st.tuples(st.integers(1, 150), st.integers(1, 150)),
)
def test_any_box_has_the_probabilities_of_the_whole_run(run, corner, size):
    box, scene = Box(0, 0, *size).moved(*corner), run.scene.grid.box
    found, where = run.probabilities(box), box.within(scene.grown(200))
    assert np.array_equal(found.building, np.pad(read_raster("seen.tif")[0], 200)[where])
    assert np.array_equal(found.missing, ~np.pad(np.ones(scene.shape, bool), 200)[where])


def test_a_box_runs_only_the_tiles_near_it_and_each_of_them_once(run, red_roofs):
    run.probabilities(Box(100, 100, 110, 110))
    first = len(red_roofs.tiles)
    assert 1 <= first <= 4
    run.probabilities(Box(102, 102, 108, 108))
    assert len(red_roofs.tiles) == first
    run.probabilities(run.scene.grid.box)
    assert len(red_roofs.tiles) == run.plan.tiling.count(run.plan.covered)


def test_a_loop_over_scenes_does_not_pile_up_models(red_roofs, suburb):
    def models():
        return sum(type(each) is Model for each in gc.get_objects())

    gc.collect()
    before = models()
    gc.disable()
    try:
        bldgx.predict(suburb, "out.gpkg", probability="seen.tif")
        assert models() == before
    finally:
        gc.enable()
