"""Starts processes, and measures their wall time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bldgx.core.processes import SINGLE_THREADED_POOLS

BLDGX = (sys.executable, "-m", "bldgx")


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    stdout: str
    processor_seconds: float


def measure(*command: object, repeats: int = 1, env: dict[str, str] | None = None) -> Cost:
    """The run of median time."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
            began = time.monotonic()
            process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=errors, env=env)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            seconds = time.monotonic() - began
            out.seek(0)
            errors.seek(0)
            if process.returncode:
                sys.exit(f"{command} failed:\n{errors.read()[-2000:]}")
            megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
            costs.append(Cost(seconds, megabytes, out.read(), usage.ru_utime + usage.ru_stime))
    return sorted(costs)[repeats // 2]


@dataclass(frozen=True)
class Bench:
    folder: Path
    image: str
    geoai: str | None
    models: Sequence[str] = ("fast", "accurate")

    def make(self, kind: str, height: int, width: int, *more: str) -> Path:
        name = f"{kind}-{height}-{width}-{Path(more[-1]).stem if more else ''}"
        path = self.folder / (
            name + (".gpkg" if kind in ("polygons", "register", "guide") else ".tif")
        )
        if not path.exists():
            measure(sys.executable, "-m", "benchmarks.scenes", kind, path, height, width, *more)
        return path

    def scene(self, height: int, width: int, layout: str = "tiled") -> Path:
        return self.make("imagery", height, width, self.image, layout)

    def predicting(self, scene: Path, model: str, *options: object) -> list[object]:
        output = ["-o", self.folder / "out.gpkg", "--overwrite", "--json"]
        return [*BLDGX, "predict", scene, "--model", model, "--device", "cpu", *output, *options]

    def warm_graph_cache(self, model: str) -> None:
        measure(*self.predicting(self.scene(512, 512), model))

    def peer(self, scene: Path, *overlap: int) -> Cost | None:
        if self.geoai is None:
            return None
        script, weights = Path(__file__).with_name("geoai_peer.py"), self.folder / "unet.pth"
        if not weights.exists():
            measure(self.geoai, script, "prepare", weights)
        return measure(self.geoai, script, weights, scene, self.folder / "mask.tif", *overlap)

    def probe(self, *arguments: object) -> Any:
        command = sys.executable, "-m", "benchmarks.probes", *arguments
        return json.loads(measure(*command, env={**SINGLE_THREADED_POOLS, **os.environ}).stdout)

    def tile_rate(self, model: str, scene: Path, runtime: str = "onnx") -> float:
        return self.probe("network", model, scene, runtime)["tiles_per_second"]


def row(name: str, cost: Cost | None, remark: str = "") -> None:
    figures = f"{cost.seconds:.2f} | {cost.megabytes:,.0f}" if cost else " | "
    print(f"| {name} | {figures} | {remark} |", flush=True)
