"""How the work is cut up must never show in the buildings."""

import random
from pathlib import Path

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import bldgx
from bldgx.core.box import Box
from bldgx.inference.block import BlockJob
from bldgx.inference.local import LocalRunner
from bldgx.inference.tiling import Axis, Tiling
from tests.support import (
    ORIGIN,
    PIXEL,
    assert_tidy,
    blurred,
    fingerprint,
    on_map,
    overlap,
    read_buildings,
    read_raster,
    red_roofs_picture,
    smooth_noise,
    write_raster,
)


def predicted(scene, **running):
    result = bldgx.predict(
        scene,
        "out.gpkg",
        model="fast",
        probability="seen.tif",
        overwrite=True,
        running=bldgx.Running(**running),
    )
    return read_buildings(result)


@settings(max_examples=200)
@given(length=st.integers(1, 3000), tile=st.sampled_from([64, 96, 512]), share=st.floats(0, 0.5))
def test_the_fewest_tiles_cover_an_axis_with_weights_of_one(length, tile, share):
    overlap = int(tile * share)
    axis, total = Axis(length, tile, overlap), np.zeros(length)
    for index in range(axis.count):
        assert axis.start(index) <= axis.onset(index) < axis.end(index) <= axis.start(index) + tile
        total[axis.onset(index) : axis.end(index)] += axis.weights(index)
    assert total == pytest.approx(1)
    assert axis.start(axis.count - 1) + tile == max(length, tile)
    assert axis.count == 1 or (axis.count - 1) * (tile - overlap) + overlap < length


@given(
    size=st.tuples(st.integers(20, 300), st.integers(20, 300)),
    overlap=st.integers(0, 32),
    margin=st.integers(0, 9),
)
def test_a_box_falls_into_parts_that_each_of_their_tiles_covers_whole(size, overlap, margin):
    tiling, total = Tiling(Box(0, 0, *size), 64, overlap), np.zeros(size)
    box = tiling.extent.grown(-margin)
    for part, tiles in tiling.parts(box):
        assert all(tiling.support(index) & part == part for index in tiles)
        total[part.within(tiling.extent)] += sum(tiling.weights(index, part) for index in tiles)
    assert np.allclose(total[box.within(tiling.extent)], 1)
    assert np.count_nonzero(total) == box.area


@given(
    seed=st.integers(0, 10**6),
    size=st.tuples(st.integers(40, 260), st.integers(40, 260)),
    overlap=st.sampled_from([0, 7, 16, 32]),
    pixel=st.sampled_from([0.3, 0.3, 0.13, 0.47]),
    turn=st.sampled_from([0, 20]),
    block=st.integers(1, 3),
    threads=st.integers(1, 3),
    shuffle=st.booleans(),
)
def test_block_size_threads_and_order_change_nothing(
    red_roofs, monkeypatch, seed, size, overlap, pixel, turn, block, threads, shuffle
):
    transform = Affine.translation(*ORIGIN) @ Affine.rotation(turn) @ Affine.scale(pixel, -pixel)
    picture = red_roofs_picture(smooth_noise(seed, size, 6) ** 3)
    picture[:, : size[0] // 3, : size[1] // 2] = 0
    write_raster("scene.tif", picture, transform)
    whole = predicted("scene.tif", tile=64, overlap=overlap, block=32, threads=1)
    probabilities, run = read_raster("seen.tif"), LocalRunner.run
    with monkeypatch.context() as patch:
        if shuffle:
            mixed = lambda blocks: random.Random(seed).sample(blocks, len(blocks))  # noqa: E731
            patch.setattr(
                LocalRunner, "run", lambda self, job, blocks: run(self, job, mixed(blocks))
            )
        cut = predicted("scene.tif", tile=64, overlap=overlap, block=block, threads=threads)
    assert np.array_equal(read_raster("seen.tif"), probabilities)
    assert fingerprint(cut) == fingerprint(whole)
    assert_tidy(cut)


@pytest.mark.parametrize("precision", ["auto", "bf16"])
def test_batch_size_changes_nothing_with_a_real_model(suburb_pixels, precision):
    write_raster("scene.tif", suburb_pixels[:, :600, :600])
    first, second = (
        predicted("scene.tif", device="cpu", precision=precision, batch_size=size, block=size)
        for size in (1, 3)
    )
    assert len(first) > 20
    assert fingerprint(first) == fingerprint(second)


def test_each_tile_is_run_once(red_roofs):
    write_raster("scene.tif", red_roofs_picture(smooth_noise(1, (400, 400))))
    predicted("scene.tif", tile=64, overlap=16, block=2)
    assert len(red_roofs.tiles) == 8 * 8


def test_a_hall_across_nine_thousand_pixels_is_one_polygon(red_roofs):
    probability = np.zeros((600, 9000), "float32")
    probability[250:340, 20:8980] = 1
    write_raster("hall.tif", red_roofs_picture(probability))
    (hall,) = predicted("hall.tif").geometry
    assert hall.is_valid
    assert hall.hausdorff_distance(on_map(shapely.box(20, 250, 8980, 340))) < PIXEL
    assert sorted(path.name for path in Path().iterdir()) == ["hall.tif", "out.gpkg", "seen.tif"]


def test_a_scene_smaller_than_a_tile_is_seen_with_its_mirror_image(suburb_pixels):
    small = suburb_pixels[:, :300, :280]
    mirrored = np.pad(small, ((0, 0), (0, 212), (0, 232)), mode="reflect")
    predicted(write_raster("mirrored.tif", mirrored))
    expected = read_raster("seen.tif")[:, :300, :280]
    assert len(predicted(write_raster("small.tif", small))) > 3
    assert np.array_equal(read_raster("seen.tif"), expected)


@pytest.mark.parametrize("seed", range(4))
def test_no_building_is_cut_when_two_blocks_see_their_border_differently(
    red_roofs, monkeypatch, seed
):
    random = np.random.default_rng(seed)
    places = np.mgrid[15:330:22, 15:330:22].reshape(2, -1).T + random.uniform(-2, 2, (225, 2))
    houses = [shapely.Point(xy).buffer(random.uniform(5, 7)) for xy in places]
    write_raster("scene.tif", red_roofs_picture(blurred(houses, (330, 330), 1.5)))
    whole = predicted("scene.tif", tile=64, overlap=16, block=32)
    blend, noise = BlockJob._blend, np.random.default_rng(seed)

    def noisy(*arguments):
        exact = blend(*arguments)
        return (exact + noise.integers(-1, 2, exact.shape)).clip(0, 255).astype("uint8")

    monkeypatch.setattr(BlockJob, "_blend", noisy)
    found = predicted("scene.tif", tile=64, overlap=16, block=1, threads=1)
    assert len(whole) > 30
    pieces = whole.overlay(found, keep_geom_type=True)
    largest = pieces.area.groupby(pieces.id_1).max() / pieces.area.groupby(pieces.id_1).sum()
    assert largest.min() > 0.9
    assert overlap(found, whole) > 0.93
    assert_tidy(found)
