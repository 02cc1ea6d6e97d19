"""Blocks on the workers of a Dask cluster."""

import math
import os
import threading
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

from bldgx.core.box import Box
from bldgx.core.locations import shown
from bldgx.core.machine import is_installed, may_have_gpu, usable_cores
from bldgx.core.processes import Workers
from bldgx.core.threads import in_order
from bldgx.core.version import __version__
from bldgx.errors import BldgxError, InputError
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.inference.block import BlockJob
from bldgx.inference.choosing import Choice, choose_device
from bldgx.inference.engine import Engine, open_engine
from bldgx.inference.tiling import BorderTileCache
from bldgx.networks.opening import AnyModel
from bldgx.reading.session import reading_session
from bldgx.settings import Running

try:
    import dask.config
    import distributed
except ImportError as error:
    raise InputError("--scheduler needs Dask; install bldgx with its extra, [cluster].") from error

T = TypeVar("T")

_CONNECT_SECONDS = 5
_WORKER_SECONDS = 30
_BLOCK = 4
# A task is a square of blocks. Tiles on its border are run by both neighbours, so it is large.
_LARGEST_TASK = 4
_TASKS_PER_THREAD = 2
_LOCAL_SETTINGS = {
    # Dask has its workers hand back freed memory at once, so that every array is paged in anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # These watch for a dashboard, which is off.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


class _Loaded(distributed.WorkerPlugin):
    """The model and the job, sent once to each worker, also to one that joins later."""

    def __init__(self, model: AnyModel, running: Running, job: BlockJob) -> None:
        self.job = job
        self._model, self._running = model, running
        self._engine: Engine | None = None

    def setup(self, worker: Any) -> None:
        self._lock, self._session = threading.Lock(), ExitStack()
        self._session.enter_context(reading_session())

    def teardown(self, worker: Any) -> None:
        self._session.close()

    def engine(self) -> Engine:
        with self._lock:
            # One thread a call: the worker's own threads already fill its cores.
            self._engine = self._engine or open_engine(self._model, self._running, 1)
            return self._engine


def _run_task(name: str, blocks: list[Box]) -> list[BlockResult]:
    loaded: Any = distributed.get_worker().plugins[name]
    border_tiles = BorderTileCache(loaded.job.tiling)
    return [loaded.job.run(block, loaded.engine(), border_tiles.assign(block)) for block in blocks]


def _call(name: str, work: Callable[[BlockJob, Engine], T]) -> T:
    loaded: Any = distributed.get_worker().plugins[name]
    return work(loaded.job, loaded.engine())


def _describe_engine(name: str) -> tuple[str, str, list[str]]:
    loaded: Any = distributed.get_worker().plugins[name]
    engine = loaded.engine()
    return engine.device, engine.precision, engine.warnings


class ClusterRunner:
    def __init__(self, model: AnyModel, running: Running, job: BlockJob, tiles: int) -> None:
        self._name = f"bldgx-{uuid.uuid4().hex}"
        # The device is chosen once, so that all the workers compute alike.
        choice = (
            choose_device(model, running, tiles) if running.device == "auto" else Choice(running)
        )
        with ExitStack() as stack:
            self._client = _connect(choice.running, stack)
            self._check_workers(job)
            on_worker = replace(choice.running, scheduler=None)
            if choice.device == "auto":
                asked = self._client.submit(choose_device, model, on_worker, tiles, pure=False)
                choice = asked.result()
                on_worker = choice.running
            self._loaded = _Loaded(model, on_worker, job)
            self._client.register_plugin(self._loaded, name=self._name)
            stack.callback(self._unload)
            described = self._client.submit(_describe_engine, self._name).result()
            self.device, self.precision, self.warnings = described
            self.warnings = [*self.warnings, *choice.warnings]
            self._stack = stack.pop_all()
        # The cluster draws all the outlines but those that cross blocks.
        self.workers, self.threads = Workers(), 4

    def block_size(self, tiles: int) -> int:
        return _BLOCK

    def run(self, job: BlockJob, blocks: Sequence[Box]) -> Generator[BlockResult, None, None]:
        if job is not self._loaded.job:
            # The job has got its guide or its screen since the workers ran the sample for that.
            self._loaded.job = replace(job, ready={})
            self._client.register_plugin(self._loaded, name=self._name)
        tasks = _group(blocks, self._threads())
        submitted = (self._client.submit(_run_task, self._name, t, pure=False) for t in tasks)
        try:
            for results in in_order(submitted, lambda: _TASKS_PER_THREAD * self._threads()):
                yield from results
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise BldgxError(
                f"The cluster lost a task ({type(error).__name__}); see the workers' logs, and run "
                "the same command again to go on."
            ) from error

    def call(self, job: BlockJob, work: Callable[[BlockJob, Engine], T]) -> T:
        return self._client.submit(_call, self._name, work, pure=False).result()

    def close(self) -> None:
        self._stack.close()

    def _threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def _unload(self) -> None:
        if self._client.status == "running":
            self._client.unregister_worker_plugin(self._name)

    def _check_workers(self, job: BlockJob) -> None:
        rasters = [*job.scene.rasters, *(job.scene.height.rasters if job.scene.height else ())]
        paths = [file for raster in rasters for file in raster.files]
        version = __version__

        # Defined here so that it travels by value, to workers that may not have bldgx.
        def find_problem() -> str | None:
            try:
                import bldgx
            except ImportError:
                return "does not have bldgx; install it there"
            if bldgx.__version__ != version:
                return f"has bldgx {bldgx.__version__}; install {version} there"
            hidden = next((path for path in paths if not os.access(path, os.R_OK)), None)
            return hidden and f"cannot read {hidden}; mount it at the same path, or use a URL"

        for worker, problem in self._client.run(find_problem).items():
            if problem:
                raise InputError(f"The worker {worker} {problem}.")


def _group(blocks: Sequence[Box], threads: int) -> list[list[Box]]:
    """Squares of neighbouring blocks, as large as leaves every thread two tasks or more."""
    side = min(max(int(math.sqrt(len(blocks) / threads / _TASKS_PER_THREAD)), 1), _LARGEST_TASK)
    rows, columns = (
        {
            start: index // side
            for index, start in enumerate(sorted({block[axis] for block in blocks}))
        }
        for axis in (0, 1)
    )
    tasks: dict[tuple[int, int], list[Box]] = {}
    for block in blocks:
        tasks.setdefault((rows[block.top], columns[block.left]), []).append(block)
    return [tasks[key] for key in sorted(tasks)]


def _connect(running: Running, stack: ExitStack) -> distributed.Client:
    address = running.scheduler or ""
    target: Any = stack.enter_context(_local_cluster(running)) if address == "local" else address
    try:
        client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {shown(address)}; start one, or use --scheduler local."
        ) from error
    stack.callback(client.close)
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError as error:
        raise InputError(
            f"The scheduler at {shown(address)} has no workers; start some."
        ) from error
    return client


def _local_cluster(running: Running) -> distributed.SpecCluster:
    """On loopback, with one worker for each core or CUDA GPU, or one for any other GPU."""
    cores = running.threads or usable_cores()
    environments: list[dict[str, str]] = [
        {} for _ in range(cores if running.device == "cpu" else 1)
    ]
    if running.device == "cuda":
        environments = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in _visible_gpus()] or environments
    threads = 1 if running.device == "cpu" else max(cores // len(environments), 2)
    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {**quiet, "nthreads": threads, "memory_limit": 0, "silence_logs": 40}
    workers = {
        index: {"cls": distributed.Nanny, "options": {**worker, "env": env}}
        for index, env in enumerate(environments)
    }
    scheduler = {"cls": distributed.Scheduler, "options": {**quiet, "port": 0}}
    with dask.config.set(_LOCAL_SETTINGS):
        return distributed.SpecCluster(workers, scheduler, silence_logs=40)


def _visible_gpus() -> list[str]:
    if not (may_have_gpu() and is_installed("torch")):
        return []
    import torch

    count = torch.cuda.device_count()
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return listed.split(",")[:count] if listed else [str(index) for index in range(count)]
