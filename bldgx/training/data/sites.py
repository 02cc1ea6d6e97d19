"""From a recipe's datasets to training and validation sites."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.box import Box
from bldgx.core.locations import VectorSource, numbered, shown, web_map_kind
from bldgx.core.privacy import file_name
from bldgx.errors import InputError
from bldgx.networks.card import Card
from bldgx.reading.kinds import Side, read_truth
from bldgx.reading.labelled import datasets
from bldgx.reading.labelled.annotations import annotation_format, read_annotations
from bldgx.reading.labelled.datasets import Pair
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.scene import Scene, sheet_names
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons, hull_of
from bldgx.reading.vectors.reader import read_polygons
from bldgx.reading.vectors.shapes import Shapes, read_area
from bldgx.settings import Reading
from bldgx.training.data.dots import are_dots, read_dots
from bldgx.training.data.example import (
    ChunkReader,
    DotLabels,
    Example,
    Labels,
    MaskLabels,
    PolygonLabels,
    Site,
    Source,
    chunks_of,
)
from bldgx.training.data.holdout import hold_out
from bldgx.training.recipe import Dataset, Recipe

_SPLIT = re.compile(r"(?i)(train(ing)?|val(id(ation)?)?|test)\d*")
_NO_BUILDING = "The training area holds no labelled building; check the labels and --aoi."
_LABEL_MARGIN = 5.0  # metres
_LEAST_GROUND = 0.02  # A smaller share of an area is only the rims of its buildings.


class SiteOpener:
    """``warnings`` collects what was assumed, once for each dataset.

    ``files`` lists the rasters that were opened, and ``polygons_digest`` is a hash of the polygons.
    Polygons are known by their shapes, because QGIS hands over a new copy of a layer for each run.
    """

    def __init__(self, card: Card, reading: Reading, in_memory: dict[str, Polygons]) -> None:
        """``in_memory`` holds the labels and areas that a dataset names but that are no files."""
        self._in_memory = in_memory
        self._card = card
        self._reading = reading
        self._read_truth = lru_cache(4)(read_labels)
        self._selections: dict[Selection, Selection] = {}
        self.accounts: list[InputAccount] = []
        self.warnings: list[str] = []
        self.files: list[Path] = []
        self.polygons_digest = hashlib.sha256()

    def open_all(self, recipe: Recipe, reader: ChunkReader) -> tuple[list[Site], list[Site]]:
        """Training and validation sites. With no validation data, a part of each is held out."""
        training = []
        validation = [self.open(dataset, split=False)[0] for dataset in recipe.val]
        for dataset in recipe.data:
            site, held = self.open(dataset, split=True)
            if not recipe.val:
                site, held = (site, held) if held else hold_out(site, is_contest=bool(recipe.start))
                validation.append(held)
            training.append(site)
        for selection in self._selections:
            selection.refuse_unused()
        if recipe.minutes != 0:
            _check_learnable(training, validation, reader)
        elif not any(len(e.buildings_in(cell)) for e, cell in _chunks(training)):
            raise InputError(_NO_BUILDING)
        # The scores are kept by name.
        names = numbered([site.name for site in validation])
        return training, [replace(s, name=n) for s, n in zip(validation, names, strict=True)]

    def sample(self, datasets: Sequence[Dataset], most: int) -> list[Example]:
        """Open about ``most`` of the training images, spread over the datasets."""
        examples: list[Example] = []
        for dataset in datasets:
            pairs = self._pairs(dataset, split=True)[0]
            if dataset.labels is None:
                pairs = pairs[:: len(pairs) * len(datasets) // most + 1]
            examples += self._examples(pairs, dataset)
        return examples

    def open(self, dataset: Dataset, *, split: bool) -> tuple[Site, Site | None]:
        """The dataset and, with ``split``, the validation part that its layout sets aside."""
        pairs, held = self._pairs(dataset, split=split)
        # The name goes into the model file, so the folder above is given only for a split.
        name = file_name(dataset.path)
        if _SPLIT.fullmatch(name):
            name = f"{Path(dataset.path).resolve().parent.name}/{name}"
        site = Site(name, self._examples(pairs, dataset), dataset.weight)
        return site, Site(name, self._examples(held, dataset)) if held else None

    def _pairs(self, dataset: Dataset, *, split: bool) -> tuple[list[Pair], list[Pair]]:
        path = Path(dataset.path)
        held: list[Pair] = []
        if dataset.labels is not None:
            folder = datasets.image_folder(path) if path.is_dir() else None
            images = sheet_names(folder or dataset.path)
            pairs = [Pair(image, Path(dataset.labels)) for image in images]
        elif path.is_dir():
            pairs, held = datasets.find_splits(path)
            if not split and held:
                pairs, held = held, []
        elif path.exists():
            raise InputError(f"{path} needs labels; name their file with --labels.")
        else:
            raise InputError(f"{shown(dataset.path)} does not exist; check the path.")
        return pairs, held

    def _examples(self, pairs: list[Pair], dataset: Dataset) -> tuple[Example, ...]:
        card = self._card
        area = read_area(self._in_memory.get(dataset.aoi, dataset.aoi)) if dataset.aoi else None
        examples = []
        said: dict[str, str] = {}
        for pair in pairs:
            reading = replace(self._reading, gsd=dataset.gsd)
            if pair.ndsm is not None and not (reading.ndsm or reading.dsm):
                reading = replace(reading, ndsm=pair.ndsm)
            scene = Scene(
                [pair.image],
                reading,
                card.pixel_size,
                card.bands,
                card.pixel_range,
                area or self._labelled(pair, dataset),
            )
            rasters = [*scene.rasters, *(scene.height.rasters if scene.height else ())]
            self.files += [Path(file) for raster in rasters for file in raster.files]
            self.accounts += scene.accounts("images")
            labels, remarks = self._labels(pair, dataset, scene)
            known = Shapes.on_grid(area, scene.grid) if area else None
            is_drawn_in_part = dataset.labels and not annotation_format(pair.labels)
            if known is None and is_drawn_in_part and not isinstance(labels, MaskLabels):
                hull = shapely.GeometryCollection(list(labels.shapes.geometries)).convex_hull
                grown = hull.buffer(_LABEL_MARGIN / scene.pixel_size)
                known = Shapes(np.array([] if grown.is_empty else [grown], object))
                remarks.append(
                    "Every building within the labels' convex hull is taken to be drawn, and the "
                    "rest of the image is left out; to name another area, give --aoi."
                )
            for warning in (*scene.warnings, *remarks):
                warning = warning.replace("outputs are in pixel coordinates, and ", "")
                said.setdefault(warning.replace(str(pair.image), "").split(" from ")[0], warning)
            negatives = None
            if pair.negatives is not None:
                negatives = Shapes.on_grid(read_polygons(pair.negatives), scene.grid)
            drawn = None if isinstance(labels, MaskLabels) else labels.shapes
            for shapes in (drawn, known, negatives):
                parts = [] if shapes is None else shapely.to_wkb(shapes.geometries)
                self.polygons_digest.update(b"".join([*parts, b"|"]))
            source = Source(pair.image, reading, scene, labels, known, dataset.tolerance, negatives)
            examples.append(Example(source))
        self.warnings += list(said.values())[:5]
        examples = [example for example in examples if example.boxes]
        if not examples:
            missing = dataset.aoi or dataset.labels
            raise InputError(
                f"{missing} misses {shown(dataset.path)}; check that both have the right CRS."
            )
        return tuple(examples)

    def _labelled(self, pair: Pair, dataset: Dataset) -> Polygons | None:
        """Where to read a web map when no area is given."""
        if not web_map_kind(pair.image):
            return None
        drawn = self._in_memory.get(str(pair.labels))
        labels = drawn or self._read_truth(pair.labels, self._selection(dataset))
        if isinstance(labels, Mask):
            raise InputError("A mask does not say which part of a web map to read; give --aoi.")
        return hull_of(labels)

    def _selection(self, dataset: Dataset) -> Selection:
        """Datasets with the same options share one selection, which must apply to some of them."""
        selection = Selection.of(dataset.layer, dataset.where, dataset.mask_value)
        return self._selections.setdefault(selection, selection)

    def _labels(self, pair: Pair, dataset: Dataset, scene: Scene) -> tuple[Labels, list[str]]:
        selection = self._selection(dataset)
        if str(pair.labels) in self._in_memory:
            polygons: Side = self._in_memory[str(pair.labels)]
        elif annotation_format(pair.labels):
            polygons = read_annotations(
                pair.labels, Raster(scene.rasters[0].location, self._reading.crs), selection
            )
        else:
            polygons = self._read_truth(pair.labels, selection)
        account = polygons.account("labels")
        has_dots = not isinstance(polygons, Mask) and are_dots(polygons.geometries)
        self.accounts.append(replace(account, kind="dots") if has_dots else account)
        if isinstance(polygons, Mask):
            self.files.append(pair.labels)
            return MaskLabels(polygons, scene), list(polygons.warnings)
        is_only_labels = dataset.labels and not dataset.aoi and not annotation_format(pair.labels)
        if is_only_labels and not len(polygons.geometries):
            raise InputError(f"{polygons.name} holds no polygon; draw the buildings to learn from.")
        labels = (DotLabels if has_dots else PolygonLabels)(polygons, scene)
        if len(polygons.geometries) and not len(labels.shapes.geometries) and not dataset.labels:
            raise InputError(
                f"{pair.labels} misses {shown(pair.image)}; check that both have the right CRS."
            )
        return labels, list(labels.shapes.warnings)


def read_labels(source: VectorSource, selection: Selection) -> Side:
    """Read polygons, a mask, or a layer of dots."""
    try:
        return read_truth(source, selection)
    except InputError:
        with suppress(InputError):
            if dots := read_dots(source, selection):
                return dots
        raise


def _chunks(sites: Sequence[Site]) -> list[tuple[Example, Box]]:
    return [(e, cell) for site in sites for e in site.examples for cell in chunks_of(e)]


def _check_learnable(training: list[Site], validation: list[Site], reader: ChunkReader) -> None:
    sites = [*training, *validation]
    if any(isinstance(e.source.labels, DotLabels) for site in sites for e in site.examples):
        raise InputError(
            "The labels are dots, from which a network cannot learn outlines; give polygons, or "
            "choose only the pixel size and the thresholds with --from and --minutes 0."
        )
    chunks = [(example.source, cell) for example, cell in _chunks(training)]
    if not any(len(reader.buildings(*chunk)) for chunk in chunks):
        raise InputError(_NO_BUILDING)
    if not any(_has_ground(*chunk) for chunk in chunks):
        raise InputError(
            "The training area holds only buildings, so the model could not learn what is "
            "not one; give --aoi as an area around the buildings, with the ground between them."
        )


def _has_ground(source: Source, cell: Box) -> bool:
    """Whether a chunk's labelled part holds something other than buildings."""
    if source.area is None:
        return True
    cover, _, known = source.labels.read(cell)
    known = known & (source.area.burn(cell) > 0)
    return bool((known & (cover == 0)).sum() > _LEAST_GROUND * known.sum())
