"""What runs a model on tiles, on the device that is asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.machine import require
from bldgx.errors import BldgxError, InputError
from bldgx.inference.agreement import agrees, sample_tiles
from bldgx.inference.batching import GPU_BATCH, BatchingEngine
from bldgx.networks.model_file import Model
from bldgx.networks.opening import AnyModel
from bldgx.settings import Precision, Running

if TYPE_CHECKING:
    from bldgx.networks.external.model import ExternalModel


class Engine(Protocol):
    """Safe to call from several threads. ``warnings`` says where it fell short."""

    device: str
    precision: str
    warnings: list[str]

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        """uint8 tiles ``(side, side, C)`` to uint8 probabilities ``(2, side, side)``."""
        ...


class FlipAveraging:
    """Test-time augmentation: the mean over the eight flips and turns."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.device, self.precision, self.warnings = (
            engine.device,
            engine.precision,
            engine.warnings,
        )

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        views = [(turns, flip) for turns in range(4) for flip in (1, -1)]
        results = []
        for tile in tiles:
            seen = self._engine([np.rot90(tile[::flip], turns) for turns, flip in views])
            total = np.full(seen[0].shape, len(views) // 2, np.uint16)
            for (turns, flip), probabilities in zip(views, seen, strict=True):
                total += np.rot90(probabilities, -turns, axes=(1, 2))[:, ::flip]
            results.append((total // len(views)).astype(np.uint8))
        return results


class ExternalEngine(BatchingEngine):
    """Runs another tool's model: in batches on WebGPU, and otherwise one tile at a time."""

    def __init__(self, model: "ExternalModel", running: Running, threads: int) -> None:
        from bldgx.networks.external.forward import Forward

        self._model = model
        self._forward = Forward(model.name, model.network, model.keys.output, running, threads)
        batch_size = (running.batch_size or GPU_BATCH) if running.device == "webgpu" else 1
        super().__init__(self._forward.device, self._forward.precision, batch_size)

    def _run(self, batch: Sequence[Array]) -> list[Array]:
        model = self._model
        output = self._forward(np.concatenate([model.to_input(tile) for tile in batch]))
        return [model.to_probabilities(o, len(batch[0])) for o in np.split(output, len(batch))]


def open_engine(model: AnyModel, running: Running, threads_per_call: int = 1) -> Engine:
    """ONNX Runtime on a processor and on WebGPU; torch on other GPUs, and for bf16.

    No GPU is tried here for the device "auto": ``choosing.choose_device`` does that beforehand.
    """
    engine: Engine
    if running.device == "webgpu" and running.precision == "auto":
        engine = open_checked(model, running, expected_of(model, running, threads_per_call))
    elif not isinstance(model, Model):
        engine = ExternalEngine(model, running, threads_per_call)
    elif _needs_torch(model, running):
        from bldgx.inference.torch_engine import TorchEngine

        engine = TorchEngine.for_model(model, running, threads_per_call)
    elif running.device == "webgpu":
        from bldgx.inference.webgpu_engine import WebGpuEngine

        engine = WebGpuEngine(model, running)
    else:
        from bldgx.inference.onnx_engine import OnnxEngine

        engine = OnnxEngine(model, running, threads_per_call)
    return FlipAveraging(engine) if running.tta else engine


def samples_for(model: AnyModel, running: Running) -> list[Array]:
    return sample_tiles(model.tile or running.tile, model.card.bands)


def expected_of(model: AnyModel, running: Running, threads: int) -> list[Array]:
    """What the processor makes of the sample tiles, in fp32."""
    exact = replace(running, device="cpu", precision="fp32", tta=False)
    return open_engine(model, exact, threads)(samples_for(model, running))


def open_checked(model: AnyModel, running: Running, expected: Sequence[Array]) -> Engine:
    """An engine on the GPU that gives what is expected, in half precision if that will do."""

    def attempt(precision: Precision) -> Engine:
        engine = open_engine(model, replace(running, precision=precision, tta=False))
        if not agrees(engine(samples_for(model, running)), expected, precision):
            raise BldgxError(
                f"On {running.device}, {model.name} does not give the processor's result; "
                "use --device cpu."
            )
        return engine

    if running.precision != "auto":
        return attempt(running.precision)
    # Half precision fails in many ways: in converting the graph, in the driver or in the result.
    with suppress(Exception):
        return attempt("fp16")
    return attempt("fp32")


def _needs_torch(model: Model, running: Running) -> bool:
    if not model.card.has_graph:
        require(f"The architecture {model.card.architecture}", "torch")
        if running.precision == "int8":
            raise InputError(f"{model.name} runs in torch, with no --precision int8; leave it out.")
        return True
    if running.device == "webgpu":
        return False
    if running.device in ("cuda", "mps") or running.precision in ("fp16", "bf16"):
        require("CUDA, MPS or half precision without WebGPU", "torch")
        return True
    return False
