"""Which prediction is scored against which truth."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bldgx.core.locations import RASTER_SUFFIXES, Location, VectorSource, is_location
from bldgx.errors import InputError
from bldgx.reading.kinds import Side, is_raster, read_side, read_truth
from bldgx.reading.labelled import datasets
from bldgx.reading.rasters.masks import Mask, place_like
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.files import is_folder_of_files
from bldgx.reading.vectors.polygons import Polygons, merged
from bldgx.reading.vectors.shapes import extent_of


class Paired(NamedTuple):
    """``shared`` says that one side spans several pairs, so it need not meet this one."""

    name: str
    predicted: Side
    truth: Side
    shared: bool = False
    extent: Polygons | None = None


class Pairing:
    """Two folders pair by stem. A file is scored against the whole of a folder."""

    def __init__(self, predicted: VectorSource, truth: VectorSource, selection: Selection) -> None:
        self._predicted, self._truth = _list(predicted), _list(truth)
        self._for_predicted, self._for_truth = selection.unfiltered, selection
        # A map of classes is often scored against a plain mask, which the value is not meant for.
        has_value = [_has_mask_value(side, selection) for side in (self._predicted, self._truth)]
        if has_value == [False, True]:
            self._for_predicted = replace(self._for_predicted, mask_value=None)
        elif has_value == [True, False]:
            self._for_truth = replace(selection, mask_value=None)
        folder = _as_folder(truth)
        images = folder and datasets.image_folder(folder)
        self._images = datasets.by_key(images, RASTER_SUFFIXES) if images else {}
        self._by_stem = bool(folder and _as_folder(predicted))
        if self._by_stem:
            self._truth = datasets.rekeyed(self._truth, self._predicted)
        self._images = datasets.rekeyed(self._images, self._truth)
        self.files = list(filter(is_location, [*self._predicted.values(), *self._truth.values()]))
        if not self._by_stem:
            return
        held = {key: path for key, path in self._truth.items() if datasets.is_inria_validation(key)}
        if held.keys() == self._predicted.keys():
            self._truth = held
        for side, present, other in (
            (predicted, self._predicted, self._truth),
            (truth, self._truth, self._predicted),
        ):
            if alone := [path.name for key, path in other.items() if key not in present]:
                raise InputError(
                    f"{side} has no file for {datasets.listed(alone)}; "
                    "add it, or move its partner away."
                )

    def __iter__(self) -> Iterator[Paired]:
        if self._by_stem:
            for key, path in self._truth.items():
                found = read_side(self._predicted[key], self._for_predicted)
                truth, extent = read_labels(path, self._images.get(key), self._for_truth)
                yield Paired(path.stem, found, truth, extent=extent)
            return
        predicted = _joined(
            [read_side(path, self._for_predicted) for path in self._predicted.values()]
        )
        read = [
            read_labels(p, self._images.get(key), self._for_truth) for key, p in self._truth.items()
        ]
        truths, extents = _joined([side for side, _ in read]), [e for _, e in read if e]
        extent = _merged(extents) if len(extents) == len(read) else None
        shared = len(predicted) + len(truths) > 2
        for found in predicted:
            for truth in truths:
                yield Paired(_name(truth), found, truth, shared, extent)


def read_labels(
    source: VectorSource, image: Location | None, selection: Selection
) -> tuple[Side, Polygons | None]:
    """A dataset's labels, and the area to score if they do not show it themselves."""
    truth = read_truth(source, selection, Raster(image) if image else None)
    if image is None:
        return truth, None
    if isinstance(truth, Polygons):
        # Polygons often reach beyond their image, where nothing can be found.
        return truth, extent_of(Raster(image).grid)
    if not truth.raster.grid.is_placed:
        place_like(truth.raster, Raster(image).grid, str(image))
    return truth, None


def _has_mask_value(sources: dict[str, Any], selection: Selection) -> bool:
    masks = (path for path in sources.values() if is_location(path) and is_raster(path))
    return bool(selection.mask_value) and any(
        Mask(Raster(path), selection).has_wanted for path in masks
    )


def _as_folder(source: VectorSource) -> Path | None:
    return Path(source) if is_location(source) and is_folder_of_files(Path(source)) else None


def _list(source: VectorSource) -> dict[str, Any]:
    """The source's files by their keys; or the source alone, if it is not a folder."""
    if (path := _as_folder(source)) is None:
        return {"": source}
    found = datasets.by_key(datasets.label_folder(path) or path, datasets.LABEL_SUFFIXES)
    if not found:
        raise InputError(f"{path} holds no polygons or masks; name the folder that does.")
    return found


def _joined(sides: list[Side]) -> list[Side]:
    """Several files of polygons become one."""
    layers = [side for side in sides if isinstance(side, Polygons)]
    if len(layers) < 2:
        return sides
    if len(layers) < len(sides):
        folder = Path(layers[0].name).parent
        raise InputError(f"{folder} mixes polygons and masks; score it against a folder instead.")
    return [_merged(layers)]


def _merged(layers: list[Polygons]) -> Polygons:
    return merged(str(Path(layers[0].name).parent), layers)


def _name(side: Side) -> str:
    return Path(side.name).stem
