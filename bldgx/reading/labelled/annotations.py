"""Outlines in an image's pixels, as labelling tools export them: COCO, CVAT, labelme, YOLO."""

import base64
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

import cv2
import numpy as np
import rasterio.features
import shapely
from shapely.affinity import affine_transform, rotate, scale, translate

from bldgx.core.arrays import Array
from bldgx.core.buildings import is_building_class
from bldgx.core.locations import files_in, suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from bldgx.reading.session import at_session_end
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

Outlines = list[tuple[str, shapely.Geometry | None]]
"""The name of each outline's class, and its shape in pixels.

The shape is empty for a point or an open line, and None for a detector's box.
"""
Size = tuple[int | None, int | None]
"""The width and the height of the picture that was drawn on, if the file gives them."""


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
    """The buildings in ``image``, in its CRS. The selection's layer names their classes."""
    kind = annotation_format(path)
    assert kind is not None
    outlines, stated = _read(path, kind, Path(image.name).name)
    stored = np.array([image.grid.width, image.grid.height])
    size = stated[0] or image.grid.width, stated[1] or image.grid.height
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
    asked = selection and selection.layer
    if selection and asked:
        known = [*_declared_classes(path, kind), *_drawn_classes(path, kind)]
        lowered = set(map(str.lower, known))
        chosen = {asked.lower()} & lowered or set(map(str.strip, asked.lower().split(",")))
        selection.layers.extend(known)
        selection.applied.update(["layer"] * (chosen <= lowered))
        wanted = [name for name in classes if name.lower() in chosen]
    else:
        wanted = _building_classes(path, kind, classes)
    if any(shape is None and name in wanted for name, shape in outlines):
        raise InputError(f"{path} holds boxes, not outlines; export polygons (segmentation).")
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


def _read(path: Path, kind: str, image: str) -> tuple[Outlines, Size]:
    """What is drawn on the image of that name. Only COCO's and CVAT's files need the name."""
    if kind in ("coco", "cvat") and image.lower() not in listed_images(path):
        raise InputError(f"{path} does not list {image}; add it, or move the image away.")
    readers = {"coco": _coco, "cvat": _cvat, "labelme": _labelme, "yolo": _yolo}
    try:
        return readers[kind](path, image.lower())
    except (KeyError, TypeError, ValueError, IndexError, cv2.error) as error:
        raise InputError(
            f"{path} is damaged as {kind} labels ({error}); export it again."
        ) from error


def _building_classes(path: Path, kind: str, classes: list[str]) -> list[str]:
    """Which of one image's classes are buildings. That depends on the classes of the whole set."""
    named = list(filter(is_building_class, classes))
    if named or not classes or any(map(is_building_class, _declared_classes(path, kind))):
        return named
    drawn = _drawn_classes(path, kind)
    if any(map(is_building_class, drawn)):
        return []
    outlined = sorted(name for name, has_outline in drawn.items() if has_outline)
    if len(outlined) > 1:
        raise InputError(
            f"The set of {path} has the classes {', '.join(outlined)}, and none is named like "
            "buildings; give --layer those that are, with commas between."
        )
    return [name for name in classes if name in outlined or not outlined]


def _drawn_classes(path: Path, kind: str) -> dict[str, bool]:
    """Each class that is used in the file's set, and whether it has any outline."""
    return _classes_in((path if kind in ("coco", "cvat") else path.parent).absolute(), kind)


@lru_cache(8)
def _classes_in(place: Path, kind: str) -> dict[str, bool]:
    at_session_end(_classes_in.cache_clear)
    if place.is_file():
        images = [(place, image) for image in listed_images(place)]
    else:
        files = files_in(place, [".txt" if kind == "yolo" else ".json"])
        images = [(path, "") for path in files if annotation_format(path) == kind]
    drawn: dict[str, bool] = defaultdict(bool)
    for path, image in images:
        for name, shape in _read(path, kind, image)[0]:
            drawn[name] |= bool(shape)
    return drawn


def _declared_classes(path: Path, kind: str) -> list[str]:
    if kind == "yolo":
        return list(_yolo_classes(path.parent.absolute()).values())
    categories = _load(path).get("categories", ()) if kind == "coco" else ()
    # Roboflow puts the classes under a parent that is named after the project.
    parents = {
        c.get("supercategory") for c in categories if c.get("supercategory") != c.get("name")
    }
    return [str(c.get("name")) for c in categories if c.get("name") not in parents]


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


def _line(points: Any) -> shapely.Polygon:
    """A line that ends where it began is an outline."""
    points = np.array(points, float).reshape(-1, 2)
    return _ring(points if len(points) > 3 and math.dist(points[0], points[-1]) < 2 else [])


def _coco(path: Path, image: str) -> tuple[Outlines, Size]:
    content = _load(path)
    about, annotations = content["by_image"][image]
    names = {category["id"]: str(category["name"]) for category in content.get("categories", ())}
    outlines: Outlines = []
    for annotation in annotations:
        drawn, number = annotation.get("segmentation") or [], annotation.get("category_id", "")
        parts = _from_runs(drawn) if isinstance(drawn, dict) else list(map(_ring, drawn))
        shape = shapely.MultiPolygon(parts) if any(drawn) else None
        outlines.append((names.get(number, str(number)), shape))
    return outlines, (about.get("width"), about.get("height"))


def _from_runs(encoded: dict[str, Any]) -> list[shapely.Polygon]:
    """COCO's run lengths, which go down the columns and begin with the background."""
    runs = encoded["counts"]
    runs = _unpack_runs(runs) if isinstance(runs, str) else runs
    if sum(runs) != math.prod(encoded["size"]):
        raise ValueError("run lengths do not fill the image")
    mask = (np.arange(len(runs)) % 2).astype(np.uint8).repeat(runs).reshape(encoded["size"][::-1]).T
    return _patches(mask)


def _patches(mask: Array) -> list[shapely.Polygon]:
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
            return {PureWindowsPath(image.get("name", "")).name.lower(): image for image in images}
    return {}


def _cvat(path: Path, image: str) -> tuple[Outlines, Size]:
    about = _cvat_images(path.absolute(), path.stat().st_mtime_ns)[image]
    outlines: Outlines = [
        (shape.attrib["label"], _cvat_shape(shape.tag, shape.attrib))
        for shape in about
        if shape.tag != "tag" and "label" in shape.attrib
    ]
    return outlines, (int(about.attrib["width"]), int(about.attrib["height"]))


def _cvat_shape(kind: str, values: dict[str, str]) -> shapely.Geometry | None:
    angle = float(values.get("rotation", 0))
    if kind in ("polygon", "polyline"):
        return (_ring if kind == "polygon" else _line)(re.split("[,;]", values["points"]))
    if kind == "box":
        corners = (float(values[key]) for key in ("xtl", "ytl", "xbr", "ybr"))
        return rotate(shapely.box(*corners), angle)
    if kind == "ellipse":
        x, y, across, down = (float(values[key]) for key in ("cx", "cy", "rx", "ry"))
        return rotate(scale(shapely.Point(x, y).buffer(1), across, down), angle)
    if kind == "mask":
        # These runs go along the rows, and so are COCO's with the axes swapped.
        runs = list(map(int, values["rle"].split(",")))
        parts = _from_runs({"counts": runs, "size": [int(values["width"]), int(values["height"])]})
        place = [0, 1, 1, 0, int(values["left"]), int(values["top"])]
        return affine_transform(shapely.MultiPolygon(parts), place)
    return None if kind == "cuboid" else shapely.Polygon()


def _labelme(path: Path, _image: str) -> tuple[Outlines, Size]:
    content = _load(path)
    outlines: Outlines = [(shape["label"], _labelme_shape(shape)) for shape in content["shapes"]]
    return outlines, (content.get("imageWidth"), content.get("imageHeight"))


def _labelme_shape(shape: dict[str, Any]) -> shapely.Geometry:
    points, kind = shape["points"], shape.get("shape_type") or "polygon"
    if kind == "rectangle":
        return shapely.multipoints(points).envelope
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind == "mask":
        picture = np.frombuffer(base64.b64decode(shape["mask"]), np.uint8)
        if (mask := cv2.imdecode(picture, cv2.IMREAD_GRAYSCALE)) is None:
            raise ValueError("a mask is no picture")
        left, top = np.min(points, axis=0).astype(int)
        return translate(shapely.MultiPolygon(_patches(np.minimum(mask, 1))), left, top)
    return _line(points) if kind in ("point", "points", "line", "linestrip") else _ring(points)


def _yolo(path: Path, _image: str) -> tuple[Outlines, Size]:
    names = _yolo_classes(path.parent.absolute())
    outlines: Outlines = []
    for number, *values in filter(None, map(str.split, read_text(path).splitlines())):
        # An odd value at the end is a confidence.
        shape = _ring(values[: len(values) // 2 * 2]) if len(values) >= 6 else None
        outlines.append((names.get(int(number), number), shape))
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
