"""Outlines in an image's pixels, as labelling tools export them: COCO, CVAT, labelme, YOLO."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np
import rasterio.features
import shapely
from shapely.affinity import affine_transform, rotate

from bldgx.core.arrays import Array
from bldgx.core.buildings import BUILDING_NAME
from bldgx.core.locations import suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons, repair

_YOLO_LINE = re.compile(r"\d+(\s+[-+.\deE]+){4,}")
_CLASS_LISTS = ("classes.txt", "data.yaml", "dataset.yaml", "data.yml")
# For each EXIF orientation: whether the axes of the shown picture are swapped in the stored one,
# and whether its x and its y are then reversed.
_UPRIGHT = (False, False, False)
_TURNS = {
    "2": (False, True, False),
    "3": (False, True, True),
    "4": (False, False, True),
    "5": (True, False, False),
    "6": (True, False, True),
    "7": (True, True, True),
    "8": (True, True, False),
}

Outlines = list[tuple[str, shapely.Geometry]]
"""The name of each outline's class, and its shape in pixels."""


def annotation_format(path: Path) -> Literal["coco", "cvat", "labelme", "yolo"] | None:
    if not path.is_file():
        return None
    if suffix(path) == ".txt":
        words = read_text(path).strip()
        return "yolo" if not words or _YOLO_LINE.match(words) else None
    if suffix(path) == ".xml":
        return "cvat" if _cvat_images(path.absolute(), path.stat().st_mtime_ns) else None
    if suffix(path) != ".json":
        return None
    content = _load(path)
    if "by_image" in content:
        return "coco"
    return "labelme" if "shapes" in content else None


def listed_images(path: Path) -> Collection[str]:
    """The names, in lower case, of the images in a file that labels many: COCO's or CVAT's."""
    if annotation_format(path) == "cvat":
        return _cvat_images(path.absolute(), path.stat().st_mtime_ns).keys()
    return _load(path).get("by_image", {}).keys() if suffix(path) == ".json" else ()


def read_annotations(path: Path, image: Raster, selection: Selection | None = None) -> Polygons:
    """The buildings in ``image``, in its CRS. The selection's layer names a class."""
    kind = annotation_format(path)
    assert kind is not None
    try:
        readers = {"coco": _coco, "cvat": _cvat, "labelme": _labelme, "yolo": _yolo}
        outlines, size = readers[kind](path, image)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{path} is damaged as {kind} labels ({error}); export it again."
        ) from error
    stored = np.array([image.grid.width, image.grid.height])
    # Labelling tools show a photo turned as its EXIF tag says, and GDAL reads it as it is stored.
    turn = _TURNS.get(image.tags.get("EXIF_Orientation", "1")[:1], _UPRIGHT)
    if kind != "yolo" and not _is_same_shape(stored[::-1] if turn[0] else stored, size):
        turn = _UPRIGHT
        if not _is_same_shape(stored, size):
            raise InputError(f"{path} was drawn on an image of another shape than {image.name}.")

    def as_stored(xy: Array) -> Array:
        shares = (xy / size)[:, ::-1] if turn[0] else xy / size
        return np.where(turn[1:], 1 - shares, shares) * stored

    classes = sorted({name for name, _ in outlines})
    known, asked = _class_names(path, kind) + classes, selection and selection.layer
    wanted = [name for name in classes if BUILDING_NAME.search(name)]
    if selection and asked:
        selection.layers.extend(known)
        selection.applied.update(["layer"] * (asked.lower() in map(str.lower, known)))
        wanted = [name for name in classes if name.lower() == asked.lower()]
    elif not any(map(BUILDING_NAME.search, known)):
        # Only where the project has a class for buildings does an image without it have none.
        wanted = classes
    shapes = np.array([shape for name, shape in outlines if name in wanted], object)
    shapes = repair(image.grid.to_map(shapely.transform(shapes, as_stored)))
    others = {"of other classes": count} if (count := len(outlines) - len(shapes)) else {}
    polygons = Polygons(str(path), shapes, image.grid.crs, skipped=others)
    polygons = polygons.without(~(shapely.area(shapes) > 0), "without an area")
    if turn != _UPRIGHT:
        polygons = polygons.warn(
            f"it is taken as drawn on {image.name} turned by its EXIF orientation; if it was not, "
            "remove that tag."
        )
    if not asked and (len(wanted) > 1 or wanted != classes):
        return polygons.warn(
            f"of the classes {', '.join(classes)}, the buildings are {', '.join(wanted) or 'none'} "
            "(--layer)."
        )
    return polygons


def _is_same_shape(first: Array, second: tuple[int, int]) -> bool:
    return bool(abs(first[0] * second[1] / (first[1] * second[0]) - 1) <= 0.02)


def _class_names(path: Path, kind: str) -> list[str]:
    if kind == "yolo":
        return list(_yolo_classes(path.parent.absolute()).values())
    if kind == "cvat":
        images = _cvat_images(path.absolute(), path.stat().st_mtime_ns).values()
        return list({shape.get("label", "") for image in images for shape in image})
    return [str(category.get("name")) for category in _load(path).get("categories", ())]


def _load(path: Path) -> dict[str, Any]:
    return _parse(path.absolute(), path.stat().st_mtime_ns)


@lru_cache(4)
def _parse(path: Path, _modified: int) -> dict[str, Any]:
    """A labelme file, or a COCO file with ``by_image`` added; empty for any other JSON."""
    text = read_text(path)
    if '"shapes"' not in text and '"annotations"' not in text:
        return {}
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        content = json.loads(text)
        if "annotations" in content:
            found = defaultdict(list)
            for annotation in content["annotations"]:
                found[annotation["image_id"]].append(annotation)
            content["by_image"] = {
                PureWindowsPath(image["file_name"]).name.lower(): (image, found[image["id"]])
                for image in content["images"]
            }
        return dict(content)
    return {}


def _ring(points: Any) -> shapely.Polygon:
    points = np.array(points, float).reshape(-1, 2)
    return shapely.Polygon(points if len(points) > 2 else None)


def _no_outlines(path: Path) -> InputError:
    return InputError(f"{path} holds boxes, not outlines; export polygons (segmentation).")


def _coco(path: Path, image: Raster) -> tuple[Outlines, tuple[int, int]]:
    content, name = _load(path), Path(image.name).name
    if name.lower() not in content["by_image"]:
        raise InputError(f"{path} does not list {name}; add it, or move the image away.")
    about, annotations = content["by_image"][name.lower()]
    names = {category["id"]: str(category["name"]) for category in content.get("categories", ())}
    outlines: Outlines = []
    for annotation in annotations:
        if not (drawn := annotation.get("segmentation")):
            raise _no_outlines(path)
        parts = _from_runs(drawn) if isinstance(drawn, dict) else list(map(_ring, drawn))
        outlines.append((names.get(annotation.get("category_id"), ""), shapely.MultiPolygon(parts)))
    return outlines, (about.get("width", image.grid.width), about.get("height", image.grid.height))


def _from_runs(encoded: dict[str, Any]) -> list[shapely.Polygon]:
    """COCO's run lengths, which go down the columns and begin with the background."""
    runs = encoded["counts"]
    runs = _unpack_runs(runs) if isinstance(runs, str) else runs
    if sum(runs) != math.prod(encoded["size"]):
        raise ValueError("run lengths do not fill the image")
    mask = (np.arange(len(runs)) % 2).astype(np.uint8).repeat(runs).reshape(encoded["size"][::-1]).T
    return [shapely.geometry.shape(found) for found, _ in rasterio.features.shapes(mask, mask > 0)]


def _unpack_runs(text: str) -> list[int]:
    """Signed numbers in groups of five bits; from the fourth on, relative to the last but one."""
    runs: list[int] = []
    value = bits = 0
    for code in (ord(character) - 48 for character in text):
        value, bits = value | (code & 31) << bits, bits + 5
        if not code & 32:
            value -= 1 << bits if code & 16 else 0
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = bits = 0
    return runs


@lru_cache(4)
def _cvat_images(path: Path, _modified: int) -> dict[str, ElementTree.Element]:
    """Each image's element in a file of the format "CVAT for images", by its name."""
    with suppress(ElementTree.ParseError):
        if (root := ElementTree.parse(path).getroot()).tag == "annotations":
            images = root.findall("image")
            return {PureWindowsPath(own.get("name", "")).name.lower(): own for own in images}
    return {}


def _cvat(path: Path, image: Raster) -> tuple[Outlines, tuple[int, int]]:
    name, images = Path(image.name).name, _cvat_images(path.absolute(), path.stat().st_mtime_ns)
    if name.lower() not in images:
        raise InputError(f"{path} does not list {name}; add it, or move the image away.")
    about = images[name.lower()]
    outlines: Outlines = []
    for shape in about:
        own = shape.attrib
        if shape.tag == "polygon":
            outlines.append((own["label"], _ring(re.split("[,;]", own["points"]))))
        elif shape.tag == "box":
            box = shapely.box(*(float(own[key]) for key in ("xtl", "ytl", "xbr", "ybr")))
            outlines.append((own["label"], rotate(box, float(own.get("rotation", 0)))))
        elif shape.tag == "mask":
            # These runs go along the rows, and so are COCO's with the axes swapped.
            runs = list(map(int, own["rle"].split(",")))
            parts = _from_runs({"counts": runs, "size": [int(own["width"]), int(own["height"])]})
            place = [0, 1, 1, 0, int(own["left"]), int(own["top"])]
            outlines.append((own["label"], affine_transform(shapely.MultiPolygon(parts), place)))
    return outlines, (int(about.attrib["width"]), int(about.attrib["height"]))


def _labelme(path: Path, image: Raster) -> tuple[Outlines, tuple[int, int]]:
    content = _load(path)
    outlines: Outlines = []
    for shape in content["shapes"]:
        points, kind = shape["points"], shape.get("shape_type") or "polygon"
        if kind == "rectangle":
            outlines.append((shape["label"], shapely.multipoints(points).envelope))
        elif kind == "circle":
            outlines.append((shape["label"], shapely.Point(points[0]).buffer(math.dist(*points))))
        elif kind in ("polygon", "rotation", "oriented_rectangle"):
            outlines.append((shape["label"], _ring(points)))
    width, height = content.get("imageWidth"), content.get("imageHeight")
    return outlines, (width or image.grid.width, height or image.grid.height)


def _yolo(path: Path, _image: Raster) -> tuple[Outlines, tuple[int, int]]:
    names = _yolo_classes(path.parent.absolute())
    outlines: Outlines = []
    for number, *values in filter(None, map(str.split, read_text(path).splitlines())):
        if len(values) < 6:
            raise _no_outlines(path)
        # An odd value at the end is a confidence.
        outlines.append((names.get(int(number), number), _ring(values[: len(values) // 2 * 2])))
    return outlines, (1, 1)


@lru_cache(8)
def _yolo_classes(folder: Path) -> dict[int, str]:
    import yaml

    for path in (place / name for place in (folder, *folder.parents[:2]) for name in _CLASS_LISTS):
        with suppress(InputError, yaml.YAMLError, KeyError, TypeError):
            text = read_text(path)
            names = text.splitlines() if path.suffix == ".txt" else yaml.safe_load(text)["names"]
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {number: str(name) for number, name in pairs}
    return {}
