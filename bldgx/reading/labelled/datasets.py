"""Folders of labelled imagery: our own, the public sets', and those of labelling tools."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bldgx.core.buildings import BUILDING_NAME
from bldgx.core.locations import (
    COMPANION_SUFFIXES,
    RASTER_SUFFIXES,
    VECTOR_SUFFIXES,
    Location,
    files_in,
    suffix,
)
from bldgx.errors import InputError
from bldgx.reading.labelled.annotations import annotation_format, listed_images
from bldgx.reading.rasters.finding import raster_driver
from bldgx.reading.vectors.files import has_features, is_folder_of_files

LABEL_SUFFIXES = RASTER_SUFFIXES | VECTOR_SUFFIXES
_IMAGE_FOLDERS = (
    "images",
    "image",
    "img",
    "imgs",
    "jpegimages",
    "rgb-pansharpen",
    "ps-rgb",
    "3band",
)
_LABEL_FOLDERS = (
    "labels",
    "label",
    "gt",
    "masks",
    "mask",
    "segmentationobject",
    "segmentationclass",
    "annotations",
    "geojson/buildings",
    "geojson_buildings",
    "geojson",
)
_VALIDATION_FOLDERS = ("val", "valid", "validation", "val2017")
_ROLE = r"(buildings?|masks?|labels?|gt|seg|truth|targets?|images?|img|sat|rgb|ortho|ndsm|pred)"
_ROLE_IN_NAME = re.compile(rf"^{_ROLE}[-_ ]|[-_ .]{_ROLE}$")
_MASK_NAME = re.compile(r"[-_.](mask|label|gt)$")
_SPACENET_TILE = re.compile(r"aoi_\d+_[a-z]+.*?_(img\d+)")
# Inria's authors suggest the first five images of each city for validation.
_INRIA_VALIDATION = re.compile(r"(austin|chicago|kitsap|tyrol-w|vienna)[1-5]")


@dataclass(frozen=True)
class Pair:
    image: Location
    labels: Path
    ndsm: Path | None = None
    negatives: Path | None = None


def pairing_key(path: Path) -> str:
    """The stem, less what differs between an image, its labels and its prediction."""
    stem = path.stem.lower().removesuffix("_buildings")
    if tile := _SPACENET_TILE.search(stem):
        return "_".join([*tile[0].split("_")[:3], tile[1]])
    return stem


def is_inria_validation(key: str) -> bool:
    return bool(_INRIA_VALIDATION.fullmatch(key))


def by_key(folder: Path, suffixes: Collection[str]) -> dict[str, Path]:
    """The datasets in a folder. GDAL is asked about those whose suffix is not in ``suffixes``."""
    found: dict[str, Path] = {}
    for path in files_in(folder, suffixes):
        if path.name.lower().endswith(".bldgx.json"):
            continue
        if (twin := found.setdefault(pairing_key(path), path)) != path:
            raise InputError(f"{twin} and {path.name} have the same name; move one away.")
    takes_vectors = ".shp" in suffixes
    for path in sorted(folder.iterdir()):
        key, kind = pairing_key(path), suffix(path)
        if key in found or path.name.startswith(".") or is_folder_of_files(path):
            continue
        if kind == ".txt":
            is_data = takes_vectors and annotation_format(path) is not None
        else:
            unknown = kind not in COMPANION_SUFFIXES and kind not in LABEL_SUFFIXES
            is_data = unknown and bool(
                raster_driver(path) or (takes_vectors and has_features(path))
            )
        if is_data:
            found[key] = path
    return found


def rekeyed(files: dict[str, Path], keys: Collection[str]) -> dict[str, Path]:
    """``files`` under the ``keys`` that differ from their own by a word such as _mask or _sat."""
    bare = {_ROLE_IN_NAME.sub("", key): key for key in keys if key not in files}

    def partner(key: str) -> str:
        if key in keys:
            return key
        shorter = (_ROLE_IN_NAME.sub("", key), re.sub(r"[-_ .][a-z]+$", "", key))
        return next((bare.pop(name) for name in shorter if name in bare), key)

    return {partner(key): path for key, path in files.items()}


def subfolder(folder: Path, names: Iterable[str]) -> Path | None:
    """The first of the names that exists, in any case."""
    for name in names:
        place: Path | None = folder
        for part in name.split("/"):
            children = place.iterdir() if place else ()
            place = next((c for c in children if c.name.lower() == part and c.is_dir()), None)
        if place:
            return place
    return None


def label_folder(folder: Path) -> Path | None:
    return subfolder(folder, _LABEL_FOLDERS)


def image_folder(folder: Path) -> Path | None:
    return subfolder(folder, _IMAGE_FOLDERS)


def find_pairs(folder: Path, split: Sequence[str] = ()) -> list[Pair]:
    """``split`` names the folder within images/ and labels/ to look in."""

    def within(place: Path | None) -> Path | None:
        return place and (subfolder(place, split) if split else place)

    images_at = within(image_folder(folder) or folder) or folder
    labels_at = within(label_folder(folder))
    if images_at != folder:
        images_at = _only_subfolder(images_at)
    labels_at = labels_at and _only_subfolder(labels_at)
    images = by_key(images_at, RASTER_SUFFIXES)
    labels = _shared_labels(
        images, [images_at, folder, label_folder(folder), label_folder(folder.parent)]
    )
    if not labels and labels_at is not None:
        labels = rekeyed(by_key(labels_at, LABEL_SUFFIXES), images)
    elif not labels:
        # labelme and some YOLO tools save their files beside the images.
        labels = {pairing_key(p): p for p in files_in(images_at) if annotation_format(p)}
        if not labels:
            # Roboflow saves each mask beside its image.
            masks = {key: path for key, path in images.items() if _MASK_NAME.search(key)}
            images = {key: path for key, path in images.items() if key not in masks}
            labels = {_MASK_NAME.sub("", key): path for key, path in masks.items()}
        if not labels:
            raise InputError(f"{folder} needs the folders images/ and labels/, or else --labels.")
    if not images:
        raise InputError(f"{images_at} holds no image; put the rasters there.")
    if bare := [path.name for key, path in images.items() if key not in labels]:
        raise InputError(
            f"{labels_at or images_at} has no file for {listed(bare)}; add it (an empty .txt "
            "file says that there is no building), or move the image away."
        )

    def optional(name: str, suffixes: Collection[str]) -> dict[str, Path]:
        place = within(subfolder(folder, [name]))
        return rekeyed(by_key(place, suffixes), images) if place else {}

    heights, negatives = optional("ndsm", RASTER_SUFFIXES), optional("negatives", VECTOR_SUFFIXES)
    return [
        Pair(path, labels[key], heights.get(key), negatives.get(key))
        for key, path in images.items()
    ]


def _only_subfolder(folder: Path) -> Path:
    """CVAT files images under a subset's name, and ArcGIS masks under their class's."""
    inner = [path for path in sorted(folder.iterdir()) if is_folder_of_files(path)]
    if not inner or files_in(folder, LABEL_SUFFIXES | {".txt"}):
        return folder
    named = [path for path in inner if BUILDING_NAME.search(path.name)]
    if len(named or inner) > 1:
        raise InputError(
            f"{folder} has the subfolders {listed([path.name for path in inner])}; name the one "
            "with the buildings `buildings`, or move the others away."
        )
    return (named or inner)[0]


def _shared_labels(images: dict[str, Path], folders: Iterable[Path | None]) -> dict[str, Path]:
    """The COCO or CVAT file that lists each image, where there is one."""
    labels = {}
    for folder in dict.fromkeys(filter(None, folders)):
        files = [
            path for path in files_in(folder, [".json", ".xml"]) if pairing_key(path) not in images
        ]
        for path in [path for path in files if not path.name.endswith(".aux.xml")][:12]:
            names = listed_images(path)
            labels.update(
                {key: path for key, image in images.items() if image.name.lower() in names}
            )
    return labels


def find_splits(folder: Path) -> tuple[list[Pair], list[Pair]]:
    """Training pairs, and the validation pairs that the layout itself sets aside."""
    images_at, names = image_folder(folder), ("train", "train2017")
    if images_at and subfolder(images_at, names):
        pairs = find_pairs(folder, names)
        if subfolder(images_at, _VALIDATION_FOLDERS):
            return pairs, find_pairs(folder, _VALIDATION_FOLDERS)
    else:
        training_at = None if images_at else subfolder(folder, names)
        pairs = find_pairs(training_at or folder)
        if training_at and (validation_at := subfolder(folder, _VALIDATION_FOLDERS)):
            return pairs, find_pairs(validation_at)
    held = [pair for pair in pairs if is_inria_validation(pairing_key(Path(pair.image)))]
    rest = [pair for pair in pairs if pair not in held]
    return (rest, held) if rest else (pairs, [])


def find_validation(folder: Path) -> list[Pair]:
    """The pairs that the layout sets aside, or else all of them."""
    training, held = find_splits(folder)
    return held or training


def listed(names: list[str], most: int = 5) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
