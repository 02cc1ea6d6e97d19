"""Makes batches ahead of the training steps, on one thread or in worker processes."""

import pickle
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from functools import cache, partial
from pathlib import Path

from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.reading.session import reading_session
from bldgx.training.data.crops import Batch, Crops
from bldgx.training.data.example import ChunkReader, Site
from bldgx.training.recipe import Recipe

Order = tuple[int, int, int]
"""A batch's step, its number of crops, and their side."""


class Loader:
    """A batch is the same wherever it is made. ``folder`` holds a file that workers read."""

    def __init__(
        self, sites: Sequence[Site], reader: ChunkReader, workers: int, folder: Path
    ) -> None:
        self._sites, self._reader, self._workers, self._folder = sites, reader, workers, folder
        self.warnings: list[str] = []

    def batches(self, recipe: Recipe, orders: Iterable[Order]) -> Generator[Batch, None, None]:
        if not self._workers:
            crops = Crops(self._sites, recipe, self._reader)
            yield from on_threads((partial(crops.batch, *own) for own in orders), 1)
            return
        path = self._folder / "sites.pickle"
        path.write_bytes(pickle.dumps((self._sites, recipe, self._workers)))
        with closing(Workers(self._workers)) as workers:
            try:
                tasks = (partial(workers.call, _make_batch, path, own) for own in orders)
                yield from on_threads(tasks, self._workers)
            finally:
                self.warnings += workers.warnings
                _open_crops.cache_clear()


def _make_batch(path: Path, order: Order) -> Batch:
    with reading_session():
        return _open_crops(path).batch(*order)


@cache
def _open_crops(path: Path) -> Crops:
    sites, recipe, workers = pickle.loads(path.read_bytes())
    return Crops(sites, recipe, ChunkReader(max(recipe.cache_mb // workers, 64)))
