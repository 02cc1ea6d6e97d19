"""Saved blocks and new ones as one stream of results."""

import heapq
from collections.abc import Iterable, Iterator, Sequence

from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.inference.journal import Journal


class ResumeState:
    def __init__(self, journal: Journal, blocks: Sequence[Box], skipped: Iterable[str]) -> None:
        self._journal, self._blocks = journal, blocks
        self._skipped = set(skipped)
        self.remaining = [block for block in blocks if block not in journal]
        self._total = _megapixels(blocks)
        self.share_done = 1 - _megapixels(self.remaining) / self._total

    @property
    def skipped(self) -> list[str]:
        return sorted(self._skipped)

    def follow(self, fresh: Iterable[BlockResult], feedback: Feedback) -> Iterator[BlockResult]:
        """Every block once, saving those that are new."""
        earlier = (self._journal.load(block) for block in self._blocks if block in self._journal)
        for result in heapq.merge(earlier, self._saving(fresh, feedback), key=lambda r: r.box):
            self._skipped.update(result.skipped)
            yield result

    def saved(self) -> Iterator[BlockResult]:
        """Every block again, once ``follow`` has ended."""
        return map(self._journal.load, self._blocks)

    def _saving(self, fresh: Iterable[BlockResult], feedback: Feedback) -> Iterator[BlockResult]:
        with feedback.bar("predicting", self._total, "Mpx", self._total * self.share_done) as bar:
            for result in fresh:
                self._journal.save(result)
                bar.update(min(_megapixels([result.box]), self._total - bar.n))
                yield result


def _megapixels(blocks: Iterable[Box]) -> float:
    return sum(block.area for block in blocks) / 1e6
