"""Folders of labelled imagery: our own, and WHU, Inria and SpaceNet as they are distributed."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from bldgx.core.locations import RASTER_SUFFIXES, VECTOR_SUFFIXES, files_in
from bldgx.errors import InputError

LABEL_SUFFIXES = RASTER_SUFFIXES | VECTOR_SUFFIXES
_IMAGE_FOLDERS = ("images", "image", "rgb-pansharpen", "ps-rgb", "3band")
_LABEL_FOLDERS = (
    "labels",
    "label",
    "gt",
    "masks",
    "geojson/buildings",
    "geojson_buildings",
    "geojson",
)
_SPACENET_TILE = re.compile(r"aoi_\d+_[a-z]+.*?_(img\d+)")
# Inria's authors suggest the first five images of each city for validation.
_INRIA_VALIDATION = re.compile(r"(austin|chicago|kitsap|tyrol-w|vienna)[1-5]")


@dataclass(frozen=True)
class Pair:
    image: Path
    labels: Path
    ndsm: Path | None = None


def pairing_key(path: Path) -> str:
    """The stem, less what differs between an image, its labels and its prediction."""
    stem = path.stem.lower().removesuffix("_buildings")
    if tile := _SPACENET_TILE.search(stem):
        return "_".join([*tile[0].split("_")[:3], tile[1]])
    return stem


def is_inria_validation(key: str) -> bool:
    return bool(_INRIA_VALIDATION.fullmatch(key))


def by_key(folder: Path, suffixes: Collection[str]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in files_in(folder, suffixes):
        if (twin := found.setdefault(pairing_key(path), path)) != path:
            raise InputError(f"{twin} and {path.name} have the same name; move one away.")
    return found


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


def find_pairs(folder: Path) -> list[Pair]:
    images_at, labels_at = image_folder(folder), label_folder(folder)
    if images_at is None or labels_at is None:
        raise InputError(f"{folder} needs the folders images/ and labels/, or else --labels.")
    images, labels = by_key(images_at, RASTER_SUFFIXES), by_key(labels_at, LABEL_SUFFIXES)
    if not images:
        raise InputError(f"{images_at} holds no image; put the rasters there.")
    if bare := [path.name for key, path in images.items() if key not in labels]:
        raise InputError(
            f"{labels_at} has no file for {listed(bare)}; add it, or move the image away."
        )
    heights_at = subfolder(folder, ["ndsm"])
    heights = by_key(heights_at, RASTER_SUFFIXES) if heights_at else {}
    return [Pair(path, labels[key], heights.get(key)) for key, path in images.items()]


def find_splits(folder: Path) -> tuple[list[Pair], list[Pair]]:
    """Training pairs, and the validation pairs that the layout itself sets aside."""
    training_at = None if image_folder(folder) else subfolder(folder, ["train"])
    pairs = find_pairs(training_at or folder)
    if training_at and (validation_at := subfolder(folder, ["val", "valid", "validation"])):
        return pairs, find_pairs(validation_at)
    held = [pair for pair in pairs if is_inria_validation(pairing_key(pair.image))]
    rest = [pair for pair in pairs if pair not in held]
    return (rest, held) if rest else (pairs, [])


def find_validation(folder: Path) -> list[Pair]:
    """The pairs that the layout sets aside, or else all of them."""
    training, held = find_splits(folder)
    return held or training


def listed(names: list[str], most: int = 5) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
