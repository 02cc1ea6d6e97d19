"""The shared end of ``predict`` and ``vectorize``: block results in, a vector file out."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from bldgx.core.buildings import LAYER, Building
from bldgx.core.locations import Location, is_gdal_name, shown, web_map_kind
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.footprints.stitching.stitcher import Stitcher, Task
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.networks.card import Thresholds
from bldgx.settings import Outlining
from bldgx.writing import vector_file
from bldgx.writing.tables import Row, Table, write_table
from bldgx.writing.workspace import Workspace

_BATCH = 2000
_FIELDS: dict[str, type] = {
    "id": str,
    "area_m2": float,
    "perimeter_m": float,
    "confidence": float,
    "orientation_deg": float,
    "truncated": bool,
}


def output_path(output: Location | None, source: Location, layer: str = LAYER) -> Path:
    if output is not None:
        return Path(output)
    if web_map_kind(source):
        return Path(f"web_map_{layer}.gpkg")
    stem = (
        Path(re.split(r'[:"]', shown(source).rstrip('"}'))[-1] if is_gdal_name(source) else source)
        .absolute()
        .stem
    )
    return Path(f"{'scene' if set(stem) & set('*?{}<>|') else stem}_{layer}.gpkg")


def resolve_thresholds(usual: Thresholds, asked: Outlining) -> Thresholds:
    """The user's thresholds over the usual ones, which move to keep low under high."""
    low = asked.low or min(usual.low, asked.high or 1)
    min_area = usual.min_area if asked.min_area is None else asked.min_area
    high, edge = asked.high or max(usual.high, low), asked.edge or usual.edge
    return replace(usual, low=low, high=high, edge=edge, min_area=min_area)


class BuildingWriter:
    def __init__(
        self,
        workspace: Workspace,
        vectorizer: Vectorizer,
        metadata: dict[str, str],
        workers: Workers,
        height_fields: Sequence[str] = (),
    ) -> None:
        self._workspace, self._vectorizer, self._workers = workspace, vectorizer, workers
        fields = {**_FIELDS, **dict.fromkeys(height_fields, float)}
        self._table = Table(LAYER, vectorizer.grid.crs, fields, metadata)
        self.buildings, self.area = 0, 0.0

    def write(self, results: Iterable[BlockResult]) -> None:
        for earlier in self._workspace.stage.iterdir():
            earlier.unlink()
        write_table(self._workspace.staged, self._table, self._batches(results))

    def publish(self) -> None:
        vector_file.publish(self._workspace, self._table)

    def _batches(self, results: Iterable[BlockResult]) -> Iterator[list[Row]]:
        buildings = self._stitched(results)
        while batch := list(islice(buildings, _BATCH)):
            self.buildings += len(batch)
            self.area += sum(building.area_m2 for building in batch)
            yield list(batch)

    def _stitched(self, results: Iterable[BlockResult]) -> Iterator[Building]:
        def tasks(stitcher: Stitcher) -> Iterator[Task]:
            for result in results:
                yield result.buildings.copy
                yield from stitcher.add(result.box, result.fragments)
            yield from stitcher.flush()

        workers = self._workers
        with closing(Stitcher(self._vectorizer, self._workspace.stage, workers)) as stitcher:
            if workers.count:
                yield from chain.from_iterable(on_threads(tasks(stitcher), workers.count))
            else:
                yield from chain.from_iterable(task() for task in tasks(stitcher))
