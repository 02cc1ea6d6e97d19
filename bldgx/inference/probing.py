"""Checks and times a model on each device. A GPU is tried in a process of its own."""

import time
from dataclasses import dataclass
from functools import partial
from typing import cast

from bldgx.core.arrays import Array
from bldgx.core.machine import usable_cores
from bldgx.core.processes import call_apart
from bldgx.core.threads import on_threads
from bldgx.errors import BldgxError
from bldgx.inference.agreement import agrees
from bldgx.inference.batching import GPU_BATCH
from bldgx.inference.engine import expected_of, open_checked, open_engine, samples_for
from bldgx.networks.opening import AnyModel
from bldgx.settings import Precision, Running

_MOST_SECONDS = 90
# A whole batch would not make up for being this many times as slow as the processor on two tiles.
_HOPELESS = 8
# Vulkan would otherwise emulate a GPU whose driver is missing.
_NO_SOFTWARE_DRIVERS = {"VK_LOADER_DRIVERS_DISABLE": "*lvp*,*swiftshader*"}


@dataclass(frozen=True)
class Finding:
    """The seconds that a device takes for a tile and to start, or the reason not to use it."""

    precision: Precision = "auto"
    tile_seconds: float = 0.0
    start_seconds: float = 0.0
    fault: str = ""


def time_processor(model: AnyModel, running: Running) -> Finding:
    """With fewer threads than cores, the other cores are counted as if each did as well."""
    cores = usable_cores()
    threads = min(running.threads or cores, cores)
    calls = [partial(open_engine(model, running), samples_for(model, running)[:1])] * threads
    list(on_threads(iter(calls), threads))
    began = time.perf_counter()
    list(on_threads(iter(calls * 2), threads))
    return Finding(running.precision, (time.perf_counter() - began) / 2 / cores)


def probe_gpu(model: AnyModel, running: Running, processor: Finding) -> Finding:
    arguments = model, running, expected_of(model, running, running.threads or 1), processor
    try:
        return call_apart(partial(_measure, *arguments), _MOST_SECONDS, _NO_SOFTWARE_DRIVERS)
    except Exception as error:
        cause = error.message if isinstance(error, BldgxError) else str(error) or repr(error)
        # The advice at the end of an error is meant for a user who asked for this device.
        return Finding(fault=" ".join((cause.rpartition("; ")[0] or cause).split()).rstrip("."))


def _measure(
    model: AnyModel, running: Running, expected: list[Array], processor: Finding
) -> Finding:
    tiles, began = samples_for(model, running), time.perf_counter()
    engine = open_checked(model, running, expected)
    start_seconds = time.perf_counter() - began

    def seconds_each(copies: int) -> float:
        began = time.perf_counter()
        found = engine(tiles * copies)
        seconds = time.perf_counter() - began
        if not agrees(found, expected * copies, engine.precision):
            raise BldgxError("A batch does not give the processor's result.")
        return seconds / len(found)

    seconds = seconds_each(1)
    if seconds < _HOPELESS * processor.tile_seconds:
        # The first batch of a size also pays for its kernels and its buffers.
        seconds = min(seconds_each(GPU_BATCH // len(tiles)) for _ in range(2))
    return Finding(cast(Precision, engine.precision), seconds, start_seconds)
