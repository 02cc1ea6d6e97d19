"""Joins fragments across block borders, in any order, and finishes each cluster once."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from operator import or_
from pathlib import Path

from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.stitching.blocks import Contact, Fragment
from bldgx.footprints.stitching.large_clusters import find_in_cells, is_large
from bldgx.footprints.vectorizer import Vectorizer

_MOST_BYTES_IN_MEMORY = 2**14
_BATCH_PIXELS = 2**21

Stored = bytes | tuple[int, int]
"""A packed surface, or its place and length in the spill file."""


@dataclass(eq=False)
class _Cluster:
    parts: list[tuple[Box, Stored]]
    open: set[Contact] = field(default_factory=set)


class Stitcher:
    """Holds only the unfinished clusters, and their larger fragments on disk in ``folder``."""

    def __init__(self, vectorizer: Vectorizer, folder: Path) -> None:
        self._vectorizer = vectorizer
        self._waiting: dict[Contact, _Cluster] = {}
        self._spill = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, fragments: Iterable[Fragment]) -> Iterator[Building]:
        complete = []
        for fragment in fragments:
            cluster = _Cluster([(fragment.box, self._store(fragment.packed))])
            for contact in fragment.contacts:
                if (other := self._waiting.pop(contact, None)) is None:
                    cluster.open.add(contact)
                    self._waiting[contact] = cluster
                else:
                    other.open.remove(contact)
                    cluster = self._join(cluster, other)
            if not cluster.open:
                complete.append(cluster)
        return self._finish(complete)

    def flush(self) -> Iterator[Building]:
        """The clusters whose other side never came, as beside a damaged sheet."""
        yield from self._finish(dict.fromkeys(self._waiting.values()))
        self._waiting.clear()

    def close(self) -> None:
        self._spill.close()

    def _join(self, first: _Cluster, second: _Cluster) -> _Cluster:
        if first is second:
            return first
        smaller, larger = sorted((first, second), key=lambda cluster: len(cluster.parts))
        larger.parts += smaller.parts
        larger.open |= smaller.open
        self._waiting.update(dict.fromkeys(smaller.open, larger))
        return larger

    def _store(self, packed: bytes) -> Stored:
        if len(packed) <= _MOST_BYTES_IN_MEMORY:
            return packed
        return self._spill.seek(0, os.SEEK_END), self._spill.write(packed)

    def _load(self, box: Box, stored: Stored) -> ProbabilityMap:
        if isinstance(stored, tuple):
            self._spill.seek(stored[0])
            stored = self._spill.read(stored[1])
        return ProbabilityMap.unpack(box, stored)

    def _finish(self, clusters: Iterable[_Cluster]) -> Iterator[Building]:
        batch: list[ProbabilityMap] = []
        for cluster in clusters:
            boxes, assemble = [box for box, _ in cluster.parts], self._assembler(cluster)
            extent = reduce(or_, boxes)
            if is_large(extent):
                yield from find_in_cells(boxes, assemble, self._vectorizer)
            elif whole := assemble(extent):
                batch.append(whole)
            if sum(probabilities.box.area for probabilities in batch) > _BATCH_PIXELS:
                yield from self._vectorizer.find(batch)
                batch = []
        yield from self._vectorizer.find(batch)

    def _assembler(self, cluster: _Cluster) -> Callable[[Box], ProbabilityMap | None]:
        load = lru_cache(4)(self._load)

        def assemble(box: Box) -> ProbabilityMap | None:
            whole = None
            for part, stored in cluster.parts:
                if (part & box).area:
                    probabilities = load(part, stored)
                    whole = whole or ProbabilityMap.blank(
                        box, with_height=probabilities.height is not None
                    )
                    whole.add(probabilities)
            return whole

        return assemble
