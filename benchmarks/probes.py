"""Measurements from inside a process. Each prints JSON."""

import json
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import shapely

import bldgx
from bldgx.core.machine import usable_cores
from bldgx.core.threads import on_threads
from bldgx.footprints import vectorizer
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.inference import block, local, onnx_engine
from bldgx.inference.saved_run import Journal
from bldgx.inference.tiling import Tiling
from bldgx.networks.model_file import load_model
from bldgx.reading.scene import Scene

_PROBE_SECONDS = 8


def stages(model: str, scene: str, output: str) -> dict[str, float]:
    """Processor seconds in each stage, summed over the threads."""
    spent: Counter[str] = Counter()

    def clock(owner: object, name: str, stage: str) -> None:
        original = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            began = time.thread_time()
            try:
                return original(*arguments, **options)
            finally:
                spent[stage] += time.thread_time() - began

        setattr(owner, name, timed)

    clock(Scene, "read", "read")
    clock(onnx_engine.OnnxEngine, "__call__", "network")
    clock(block.BlockJob, "_blend", "blend")
    clock(vectorizer.Vectorizer, "labels", "split")
    clock(vectorizer, "draw_outlines", "outline")
    clock(vectorizer.Vectorizer, "describe", "attributes")
    bldgx.predict(scene, output, model=model, overwrite=True, running=bldgx.Running(device="cpu"))
    return {**spent, "start, label, stitch and write": time.process_time() - spent.total()}


def client(model: str, scene: str, output: str) -> dict[str, float]:
    """What a cluster's client and scheduler spend on each block, once the workers are up."""
    marks, save = [], Journal.save

    def marked(journal: Journal, result: BlockResult) -> None:
        marks.append(time.process_time())
        save(journal, result)

    Journal.save = marked
    running = bldgx.Running(device="cpu", scheduler="local")
    result = bldgx.predict(scene, output, model=model, overwrite=True, running=running)
    return {"seconds": time.process_time() - marks[0], "megapixels": result.megapixels}


def serial(probability: str, output: str) -> dict[str, float]:
    """The processor seconds of the one thread that starts, stitches and writes."""
    bldgx.vectorize(probability, output, overwrite=True)
    return {"seconds": time.thread_time()}


def network(model: str, scene: str, runtime: str) -> dict[str, float]:
    """Tiles a second on all the cores, with nothing else to do."""
    loaded = load_model(model)
    reader = Scene([scene], bldgx.Reading(), loaded.card.pixel_size, loaded.card.bands)
    tiling = Tiling(reader.grid.box, 512, 64)
    patches = (reader.read(tiling.box(index)) for index in tiling.covering(tiling.extent)[:16])
    tiles, streams = [patch.bands.copy() for patch in patches if patch], usable_cores()
    run: Callable[[Any], object] = local.open_engine(loaded, bldgx.Running(device="cpu"))
    if runtime == "torch":
        import torch

        from bldgx.networks.build import Normalised, load_network

        plain, streams = torch.no_grad()(Normalised(load_network(loaded), loaded.card)), 1
        run = lambda batch: plain(torch.from_numpy(batch[0][None]))  # noqa: E731
    run(tiles[:1])
    rates, deadline = [], time.monotonic() + _PROBE_SECONDS
    while (began := time.monotonic()) < deadline:
        done = len(list(on_threads((partial(run, [tile]) for tile in tiles), streams)))
        rates.append(done / (time.monotonic() - began))
    return {"tiles_per_second": statistics.median(rates)}


def clicks(buildings: str, scene: str) -> dict[str, float]:
    """Seconds to open a layer, and for a click where the model has not looked and where it has."""
    began, times = time.monotonic(), {"new tile": [], "seen tile": []}
    with bldgx.Corrector(buildings, image=scene) as corrector:
        opening = time.monotonic() - began
        for step in range(1, 8):
            for kind, east in zip(times, (0, 5), strict=True):
                began = time.monotonic()
                with suppress(bldgx.InputError):
                    corrector.mark(
                        "add", shapely.Point(500_000 + 150 * step + east, 5_000_000 - 150 * step)
                    )
                times[kind].append(time.monotonic() - began)
    return {"opening": opening, **{kind: max(seconds[1:]) for kind, seconds in times.items()}}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
