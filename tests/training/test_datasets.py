"""The folders and files of labelling tools hold the buildings that were drawn."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import bldgx
from bldgx.networks.card import Card
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.annotations import read_annotations
from bldgx.training.data.sites import SiteOpener
from bldgx.training.recipe import Dataset
from tests.support import red_roofs_picture, write_raster

HOUSES = [shapely.box(x, 20, x + 30, 50) for x in (10, 60)]
POOL = shapely.box(20, 70, 40, 90)
ROOFS = rasterize(HOUSES, (100, 120)).astype("uint8")
DRAWN = [*((1, house) for house in HOUSES), (2, POOL)]


def image(path):
    write_raster(path, red_roofs_picture(ROOFS), None, None, "PNG")


def points(shape):
    return shapely.get_coordinates(shape)[:-1]


def save(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text if isinstance(text, str) else json.dumps(text))


def run_lengths(shape):
    down_columns = rasterize([shape], ROOFS.shape).T.ravel()
    ends = [0, *(np.flatnonzero(np.diff(down_columns)) + 1).tolist(), down_columns.size]
    return {"size": ROOFS.shape, "counts": np.diff(ends).tolist()}


def coco(picture, path, outline=lambda shape: [points(shape).ravel().tolist()]):
    image(picture)
    content = {
        "images": [{"id": 7, "file_name": Path(picture).name, "width": 120, "height": 100}],
        "categories": [{"id": 1, "name": "Building"}, {"id": 2, "name": "pool"}],
        "annotations": [
            {"image_id": 7, "category_id": kind, "segmentation": outline(shape)}
            for kind, shape in DRAWN
        ],
    }
    save(path, content)


def labelme(picture, path):
    image(picture)
    shapes = [
        {"label": ["", "house", "pool"][kind], "points": points(s).tolist()} for kind, s in DRAWN
    ]
    shapes[0].update(shape_type="rectangle", points=[[10, 20], [40, 50]])
    save(path, {"shapes": shapes, "imageWidth": 120, "imageHeight": 100})


def yolo(picture, path):
    image(picture)
    save("set/data.yaml", "names: [tree, building, pool]")
    lines = [" ".join(map(str, [kind, *(points(s) / (120, 100)).ravel()])) for kind, s in DRAWN]
    save(path, "\n".join(lines))


def masked(picture, path):
    image(picture)
    write_raster(path, ROOFS, None, None, "PNG")


LAYOUTS = {
    "coco": lambda: coco("set/images/a.png", "set/annotations/instances.json"),
    "coco by split": lambda: coco("set/train/a.png", "set/train/_annotations.coco.json"),
    "coco run lengths": lambda: coco("set/images/a.png", "set/result.json", run_lengths),
    "labelme": lambda: labelme("set/a.png", "set/a.json"),
    "labelme apart": lambda: labelme("set/images/a.png", "set/labels/a.json"),
    "yolo": lambda: yolo("set/images/train/a.png", "set/labels/train/a.txt"),
    "yolo by split": lambda: yolo("set/train/images/a.png", "set/train/labels/a.txt"),
    "a suffix": lambda: masked("set/images/a.png", "set/masks/a_mask.png"),
    "two suffixes": lambda: masked("set/images/a_sat.png", "set/labels/a-gt.png"),
    "a prefix": lambda: masked("set/images/img_1.png", "set/labels/label_1.png"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_for_scoring_and_training(red_roofs, layout):
    LAYOUTS[layout]()
    scores = bldgx.evaluate("fast", "set", instance_f1=True)
    assert (scores.instances.tp, scores.instances.f1) == (2, 1)
    assert scores.pixels.iou > 0.9
    opener = SiteOpener(Card(architecture="resnet-fpn"), bldgx.Reading(), {})
    (example,) = opener.open(Dataset("set"), split=True)[0].examples
    assert np.array_equal(example.source.labels.read(example.region).cover > 127, ROOFS)


def test_packed_run_lengths():
    # Runs of 2020, 30, 70, 30 and 9850 pixels: two columns of a roof.
    coco(
        "set/images/a.png",
        "set/a.coco.json",
        lambda _: {"size": [100, 120], "counts": "To1n0V20da9"},
    )
    found = read_annotations(Path("set/a.coco.json"), Raster("set/images/a.png"))
    assert found.geometries[0].equals(shapely.box(20, 20, 22, 50))


def test_boxes_are_refused():
    image("set/images/a.png")
    save("set/labels/a.txt", "0 0.5 0.5 0.2 0.2")
    with pytest.raises(bldgx.InputError, match="boxes, not outlines"):
        bldgx.train("set", "m.safetensors", start="fast")
