"""Outlines in an image's pixels, as labelling tools export them: COCO, labelme and YOLO."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

import numpy as np
import rasterio.features
import shapely

from bldgx.core.locations import suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.polygons import Polygons, repair

_BUILDING = re.compile(r"build|house|roof|b[aâ]timent|geb[aä]e?ude|edifici", re.IGNORECASE)
_YOLO_LINE = re.compile(r"\d+(\s+[-+.\deE]+){4,}")
_CLASS_LISTS = ("classes.txt", "data.yaml", "dataset.yaml", "data.yml")

Outlines = list[tuple[str, shapely.Geometry]]
"""The name of each outline's class, and its shape in pixels."""


def annotation_format(path: Path) -> Literal["coco", "labelme", "yolo"] | None:
    if not path.is_file():
        return None
    if suffix(path) == ".txt":
        words = read_text(path).strip()
        return "yolo" if not words or _YOLO_LINE.match(words) else None
    if suffix(path) != ".json":
        return None
    content = _load(path)
    if "by_image" in content:
        return "coco"
    return "labelme" if "shapes" in content else None


def coco_images(path: Path) -> Collection[str]:
    """The names, in lower case, of the image files that a COCO file describes."""
    return _load(path)["by_image"].keys()


def read_annotations(path: Path, image: Raster) -> Polygons:
    """The buildings in ``image``, in its CRS."""
    kind = annotation_format(path)
    assert kind is not None
    try:
        outlines, size = {"coco": _coco, "labelme": _labelme, "yolo": _yolo}[kind](path, image)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{path} is damaged as {kind} labels ({error}); export it again."
        ) from error
    scale = np.array([image.grid.width, image.grid.height]) / size
    if kind != "yolo" and abs(scale[0] / scale[1] - 1) > 0.02:
        raise InputError(f"{path} was drawn on an image of another shape than {image.name}.")
    classes = sorted({name for name, _ in outlines})
    wanted = [name for name in classes if _BUILDING.search(name)]
    # Where the project has a class for buildings, an image without any has none.
    if not any(map(_BUILDING.search, _class_names(path, kind))):
        wanted = wanted or classes
    shapes = np.array([shape for name, shape in outlines if name in wanted], object)
    shapes = repair(image.grid.to_map(shapely.transform(shapes, lambda xy: xy * scale)))
    polygons = Polygons(str(path), shapes[shapely.area(shapes) > 0], image.grid.crs)
    if len(wanted) > 1 or wanted != classes:
        return polygons.warn(
            f"of the classes {', '.join(classes)}, the buildings are {', '.join(wanted) or 'none'}."
        )
    return polygons


def _class_names(path: Path, kind: str) -> list[str]:
    if kind == "yolo":
        return list(_yolo_classes(path.parent.absolute()).values())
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
