"""The shared end of ``predict`` and ``vectorize``: from blocks to one layer of buildings."""

import json
import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow
import shapely

from bldgx.core.box import Box
from bldgx.core.buildings import LAYER, Building
from bldgx.core.feedback import Feedback
from bldgx.core.privacy import file_name
from bldgx.core.processes import Workers
from bldgx.core.tables import FLAG, NUMBER, TEXT, FeatureBatch, Layer, table_of
from bldgx.core.threads import on_threads
from bldgx.footprints.heights import FLAT, height_oddity, height_warnings
from bldgx.footprints.seen_area import EXAMINED_KEY, SEEN_KEY, SeenRecorder
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.footprints.stitching.stitcher import Stitcher, Task
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.reading.sheet_index import SheetIndex
from bldgx.reading.vectors.polygons import Polygons
from bldgx.writing import vector_file
from bldgx.writing.tables import write_layer
from bldgx.writing.workspace import Workspace

_BATCH = 2000
_WKB = "wkb"
_FIELDS = {
    "id": TEXT,
    "area_m2": NUMBER,
    "perimeter_m": NUMBER,
    "confidence": NUMBER,
    "orientation_deg": NUMBER,
    "truncated": FLAG,
}


class BuildingLayer:
    """The buildings of a stream of blocks, stitched together as they are written or gathered.

    The stream can be used once. ``count`` and ``area`` then hold its totals, and the metadata of
    ``layer`` has the area that was seen within ``extent``, and the sheets that were skipped.
    """

    def __init__(
        self,
        blocks: Iterable[BlockResult],
        extent: Box,
        vectorizer: Vectorizer,
        workers: Workers,
        metadata: Mapping[str, str],
        height_fields: Sequence[str],
        feedback: Feedback,
        sheets: SheetIndex | None = None,
        min_height: float | None = None,
    ) -> None:
        self._blocks, self._vectorizer, self._workers = blocks, vectorizer, workers
        self._extent = extent
        numbers = [*["quality"] * bool(vectorizer.calibration), *height_fields]
        guided = () if vectorizer.guide is None else ("guide_id",)
        texts = dict.fromkeys((*guided, *(sheets.fields if sheets else ())), TEXT)
        schema = pyarrow.schema({**_FIELDS, **dict.fromkeys(numbers, NUMBER), **texts})
        self._sheets, self._min_height = sheets, -math.inf if min_height is None else min_height
        self.layer = Layer(LAYER, vectorizer.grid.crs, schema, metadata)
        self.count, self.area, self.too_low, self.flat = 0, 0.0, 0, 0
        self.seen_pixels, self.seen_m2, self.tiles_run, self.tiles_skipped = 0, 0.0, 0, 0
        self._feedback, self._odd_heights = feedback, Counter[str]()
        self._has_heights = bool(height_fields)

    def write(self, workspace: Workspace) -> None:
        """Builds the file in the workspace. ``publish`` then gives it its name."""
        # Most formats want the metadata first, and it is complete only after the last block.
        spooled = self.layer.schema.append(pyarrow.field(_WKB, pyarrow.binary()))
        with tempfile.TemporaryFile(dir=workspace.stage) as spool:
            with pyarrow.ipc.new_stream(spool, spooled) as stream:
                for shapes, table in self._batches(workspace.stage):
                    stream.write(table.append_column(_WKB, [shapely.to_wkb(shapes).tolist()]))
            spool.seek(0)
            batches = (
                FeatureBatch(
                    shapely.from_wkb(records[_WKB].to_pylist()),
                    pyarrow.Table.from_batches([records.drop_columns(_WKB)]),
                )
                for records in pyarrow.ipc.open_stream(spool)
            )
            write_layer(workspace.staged, self.layer, batches)

    def publish(self, workspace: Workspace) -> None:
        vector_file.publish(workspace, self.layer)

    def gather(self, name: str) -> Polygons:
        """All the buildings in memory. Messages about them use ``name``."""
        return Polygons.gathered(name, self.layer, self._batches(None))

    def _batches(self, spill_folder: Path | None) -> Iterator[FeatureBatch]:
        buildings = self._stitched(spill_folder)
        while found := list(islice(buildings, _BATCH)):
            if self._has_heights:
                self._odd_heights.update(height_oddity(building.height_m) for building in found)
            rows = [
                row for row in found if row.height_m is None or row.height_m >= self._min_height
            ]
            self.count, self.too_low = self.count + len(rows), self.too_low + len(found) - len(rows)
            self.flat += sum(row.height_m is not None and row.height_m < FLAT for row in rows)
            self.area += sum(building.area_m2 for building in rows)
            if rows:
                columns = dict(zip(Building._fields, zip(*rows, strict=True), strict=True))
                shapes, schema = shapely.from_wkb(columns["wkb"]), self.layer.schema
                named = {**columns, **(self._sheets.of(shapes) if self._sheets else {})}
                yield FeatureBatch(shapes, table_of(schema, [named[name] for name in schema.names]))
        self._feedback.warn(*self._workers.warnings)
        self._feedback.warn(*height_warnings(self._odd_heights))

    def _count_seen(self, result: BlockResult) -> None:
        """A pixel's size on the ground varies across a large scene, so each block measures it."""
        if result.seen:
            grid = self._vectorizer.grid
            top, left, bottom, right = result.box & grid.box
            steps = grid.metres((top + bottom) / 2, (left + right) / 2)
            self.seen_pixels += result.seen
            self.seen_m2 += result.seen * abs(float(np.linalg.det(steps)))

    def _stitched(self, spill_folder: Path | None) -> Iterator[Building]:
        def tasks(stitcher: Stitcher) -> Iterator[Task]:
            for result in self._blocks:
                seen.add(result)
                examined.add(result.examined())
                self.tiles_run += result.tiles[0]
                self.tiles_skipped += result.tiles[1]
                self._count_seen(result)
                skipped.update(result.skipped)
                yield result.buildings.copy
                yield from stitcher.add(result.box, result.fragments)
            yield from stitcher.flush()

        workers, skipped = self._workers, set[str]()
        with (
            closing(Stitcher(self._vectorizer, spill_folder, workers)) as stitcher,
            closing(SeenRecorder(self._vectorizer.grid, self._extent, spill_folder)) as seen,
            closing(SeenRecorder(self._vectorizer.grid, self._extent, spill_folder)) as examined,
        ):
            if workers.count:
                yield from chain.from_iterable(on_threads(tasks(stitcher), workers.count))
            else:
                yield from chain.from_iterable(task() for task in tasks(stitcher))
            metadata = {**self.layer.metadata, SEEN_KEY: seen.text()}
            if self.tiles_skipped:
                metadata[EXAMINED_KEY] = examined.text()
        if skipped:
            metadata["bldgx_skipped"] = json.dumps(sorted(map(file_name, skipped)))
        self.layer = replace(self.layer, metadata=metadata)
