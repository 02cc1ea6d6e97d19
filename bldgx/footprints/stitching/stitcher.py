"""Joins fragments across block borders, in any order, and finishes each cluster once."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial, reduce
from operator import or_
from pathlib import Path

from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.core.processes import Workers
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.stitching.blocks import Fragment
from bldgx.footprints.stitching.joiner import BorderJoiner
from bldgx.footprints.stitching.large_clusters import find_in_cells, is_large
from bldgx.footprints.vectorizer import Vectorizer

_MOST_BYTES_IN_MEMORY = 2**14
_BATCH_PIXELS = 2**21

Stored = bytes | tuple[int, int]
"""A packed map, or its place and length in the spill file."""
Part = tuple[Box, Stored]
Task = Callable[[], list[Building]]
"""Finishes some clusters, on any thread."""


class Stitcher:
    """Holds only the unfinished clusters, and their larger fragments on disk in ``folder``."""

    def __init__(self, vectorizer: Vectorizer, folder: Path | None, workers: Workers) -> None:
        self._vectorizer, self._workers = vectorizer, workers
        self._joiner: BorderJoiner[Part] = BorderJoiner()
        self._spill = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, block: Box, fragments: Iterable[Fragment]) -> Iterator[Task]:
        parts = (((f.box, self._store(f.packed)), f.contacts) for f in fragments)
        return self._finish(self._joiner.add(block, parts))

    def flush(self) -> Iterator[Task]:
        """The clusters that border on a block with nothing to predict."""
        return self._finish(self._joiner.flush())

    def close(self) -> None:
        self._spill.close()

    def _store(self, packed: bytes) -> Stored:
        if len(packed) <= _MOST_BYTES_IN_MEMORY:
            return packed
        return self._spill.seek(0, os.SEEK_END), self._spill.write(packed)

    def _load(self, box: Box, stored: Stored) -> ProbabilityMap:
        if isinstance(stored, tuple):
            self._spill.seek(stored[0])
            stored = self._spill.read(stored[1])
        return ProbabilityMap.unpack(box, stored)

    def _finish(self, clusters: Iterable[list[Part]]) -> Iterator[Task]:
        batch: list[ProbabilityMap] = []
        for cluster in clusters:
            boxes, assemble = [box for box, _ in cluster], self._assembler(cluster)
            extent = reduce(or_, boxes)
            if is_large(extent):
                for found in find_in_cells(boxes, assemble, self._vectorizer, self._workers):
                    yield found.copy
            elif whole := assemble(extent):
                batch.append(whole)
            if sum(probabilities.box.area for probabilities in batch) > _BATCH_PIXELS:
                yield self._task(batch)
                batch = []
        if batch:
            yield self._task(batch)

    def _task(self, batch: list[ProbabilityMap]) -> Task:
        vectorizer = self._vectorizer.near(reduce(or_, (cluster.box for cluster in batch)))
        return partial(self._workers.call, vectorizer.find, batch)

    def _assembler(self, cluster: list[Part]) -> Callable[[Box], ProbabilityMap | None]:
        load = lru_cache(4)(self._load)

        def assemble(box: Box) -> ProbabilityMap | None:
            whole = None
            for part, stored in cluster:
                if (part & box).area:
                    probabilities = load(part, stored)
                    whole = whole or probabilities.blank(box)
                    whole.add(probabilities)
            return whole

        return assemble
