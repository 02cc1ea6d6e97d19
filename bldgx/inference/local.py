"""Blocks on the threads of this process."""

import math
import sys
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Protocol, TypeVar

from bldgx.core import limits
from bldgx.core.box import Box
from bldgx.core.machine import usable_cores
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.errors import BldgxError
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.inference.block import BlockJob
from bldgx.inference.choosing import choose_device, forget_findings
from bldgx.inference.engine import Engine, open_engine
from bldgx.inference.tiling import BorderTileCache
from bldgx.networks.opening import AnyModel
from bldgx.settings import Running

T = TypeVar("T")

# Larger blocks would take more memory, and save next to no time.
_LARGEST_BLOCK = 3
_GPU_BLOCK = 4
# With fewer blocks than this for each thread, the last ones leave threads idle for too long.
_BLOCKS_PER_THREAD = 10
_THREADS_FOR_A_WORKER = 3
_TILES_FOR_A_WORKER = 60


class Runner(Protocol):
    device: str
    precision: str
    warnings: list[str]
    workers: Workers
    threads: int

    def block_size(self, tiles: int) -> int:
        """The side of a block, in tiles, that suits a scene of so many."""
        ...

    def run(self, job: BlockJob, blocks: Sequence[Box]) -> Generator[BlockResult, None, None]:
        """The blocks' results, roughly row by row, with a bounded number in flight."""
        ...

    def call(self, job: BlockJob, work: Callable[[BlockJob, Engine], T]) -> T:
        """A small piece of work, such as one tile, done where the engine is."""
        ...

    def close(self) -> None: ...


def _open_best(model: AnyModel, running: Running, tiles: int, threads: int) -> Engine:
    if running.device != "auto":
        return open_engine(model, running, threads)
    choice = choose_device(model, running, tiles)
    try:
        engine = open_engine(model, choice.running, threads)
    except BldgxError as error:
        if choice.tile_seconds is None:
            raise
        # Moving to the processor unasked would discard what an interrupted run has saved.
        forget_findings()
        raise BldgxError(
            f"The GPU that worked before does not start; run this again to choose a device anew. "
            f"{error.message}"
        ) from error
    engine.warnings.extend(choice.warnings)
    return engine


class LocalRunner:
    """Each thread takes a block from reading to outlines, so all the stages run at once."""

    def __init__(self, model: AnyModel, running: Running, tiles: int) -> None:
        cores = running.threads or usable_cores()
        # Separate one-thread streams beat one shared stream, when there are tiles enough.
        self.threads = min(cores, max(tiles, 1))
        self._torch_threads = (
            sys.modules["torch"].get_num_threads() if sys.modules.get("torch") else 0
        )
        self._engine = _open_best(model, running, tiles, cores // self.threads)
        self.device, self.precision = self._engine.device, self._engine.precision
        self.warnings = self._engine.warnings
        self._batch_size = running.batch_size or 1
        if self.device != "cpu":
            self.threads = max(self.threads, 3)
        # On a processor, the network leaves outlining a small share of each thread.
        count = min(
            cores // _THREADS_FOR_A_WORKER if self.device == "cpu" else cores, limits.WORKERS
        )
        self.workers = Workers(min(count, tiles // _TILES_FOR_A_WORKER))

    def block_size(self, tiles: int) -> int:
        if self.device != "cpu":
            return max(_GPU_BLOCK, math.ceil(math.sqrt(self._batch_size)))
        return min(
            max(round(math.sqrt(tiles / self.threads / _BLOCKS_PER_THREAD)), 1), _LARGEST_BLOCK
        )

    def run(self, job: BlockJob, blocks: Sequence[Box]) -> Generator[BlockResult, None, None]:
        border_tiles = BorderTileCache(job.tiling)
        tasks = (
            partial(job.run, block, self._engine, border_tiles.assign(block), self.workers)
            for block in blocks
        )
        return on_threads(tasks, self.threads)

    def call(self, job: BlockJob, work: Callable[[BlockJob, Engine], T]) -> T:
        return work(job, self._engine)

    def close(self) -> None:
        self.workers.close()
        # A network's buffers take hundreds of megabytes, and must not wait for garbage collection.
        vars(self).pop("_engine", None)
        if self._torch_threads:
            # The torch engine sets this for the whole process, which may be a host's.
            sys.modules["torch"].set_num_threads(self._torch_threads)
