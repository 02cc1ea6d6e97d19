"""The folders and files of labelling tools hold the buildings that were drawn."""

import base64
import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import bldgx
from bldgx.networks.card import Card
from bldgx.reading.labelled.annotations import read_annotations
from bldgx.reading.rasters.raster import Raster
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


def assert_scores_the_houses(**options):
    scores = bldgx.evaluate("fast", "set", instance_f1=True, **options)
    assert (scores.instances.tp, scores.instances.f1) == (2, 1)
    assert scores.pixels.iou > 0.9


def edited_coco(categories, *more):
    coco("set/a.png", "set/all.json")
    content = json.loads(Path("set/all.json").read_text())
    annotations = content["annotations"][:2] + [{"image_id": 7, **added} for added in more]
    save("set/all.json", content | {"categories": categories, "annotations": annotations})


@pytest.mark.parametrize("name", ["house", "structure"])
@pytest.mark.parametrize("box", [{}, {"segmentation": []}, {"segmentation": [[]]}])
def test_a_coco_box_of_another_class_is_ignored(red_roofs, name, box):
    categories = [{"id": 1, "name": name}, {"id": 2, "name": "van"}]
    edited_coco(categories, {"category_id": 2, "bbox": [20, 70, 9, 4], **box})
    assert_scores_the_houses()


def test_a_parent_category_does_not_hide_the_class_under_it(red_roofs):
    edited_coco([{"id": 0, "name": "roofs"}, {"id": 1, "name": "0", "supercategory": "roofs"}])
    assert_scores_the_houses()


def bare_ground(path):
    write_raster(path, red_roofs_picture(0 * ROOFS), None, None, "PNG")


@pytest.mark.parametrize("names", ["names: [tree, building, pool]", ""])
def test_a_yolo_box_of_another_class_is_ignored(red_roofs, names):
    yolo("set/images/a.png", "set/labels/a.txt")
    save("set/data.yaml", names)
    houses = Path("set/labels/a.txt").read_text().splitlines()[:2]
    save("set/labels/a.txt", "\n".join([*houses, "2 0.3 0.8 0.1 0.1"]))
    bare_ground("set/images/b.png")
    save("set/labels/b.txt", "2 0.3 0.8 0.1 0.1")
    assert_scores_the_houses()


def test_an_image_with_only_other_classes_has_no_buildings(red_roofs):
    labelme("set/b.png", "set/b.json")
    bare_ground("set/a.png")
    save("set/a.json", {"shapes": [{"label": "pool", "points": points(POOL).tolist()}]})
    assert_scores_the_houses()


def test_several_classes_without_a_name_for_buildings_must_be_chosen_from(red_roofs):
    image("set/a.png")
    drawn = zip(["shed", "barn", "pond"], [*HOUSES, POOL], strict=True)
    save("set/a.json", {"shapes": [{"label": n, "points": points(s).tolist()} for n, s in drawn]})
    with pytest.raises(bldgx.InputError, match=r"barn, pond, shed.*`layer`"):
        bldgx.evaluate("fast", "set")
    assert_scores_the_houses(layer="shed,Barn")
    with pytest.raises(bldgx.InputError, match="No input has a layer named shed,bran"):
        bldgx.evaluate("fast", "set", layer="shed,bran")


def test_labelme_masks_and_closed_lines_are_outlines(red_roofs):
    image("set/a.png")
    picture = base64.b64encode(cv2.imencode(".png", ROOFS[15:55, 5:45])[1]).decode()
    shapes = [
        {"shape_type": "mask", "points": [[5, 15], [44, 54]], "mask": picture},
        {"shape_type": "linestrip", "points": list(HOUSES[1].exterior.coords)},
        {"shape_type": "linestrip", "points": points(POOL).tolist()},
    ]
    save("set/a.json", {"shapes": [{"label": "house", **shape} for shape in shapes]})
    assert_scores_the_houses()


def test_a_cvat_ellipse_is_turned_clockwise_about_its_centre(red_roofs):
    silo = cv2.ellipse(0 * ROOFS, (60, 50), (45, 20), 30, 0, 360, 1, -1)
    write_raster("set/a.png", red_roofs_picture(silo), None, None, "PNG")
    shape = '<ellipse label="house" cx="60.5" cy="50.5" rx="45.5" ry="20.5" rotation="30"/>'
    drawn = f'<image name="a.png" width="120" height="100">{shape}</image>'
    save("set/annotations.xml", f"<annotations>{drawn}</annotations>")
    assert bldgx.evaluate("fast", "set").pixels.iou > 0.9
