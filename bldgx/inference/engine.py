"""What runs a model on tiles, and how one is chosen."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.machine import is_installed, may_have_gpu, require
from bldgx.errors import InputError
from bldgx.networks.model_file import Model
from bldgx.networks.opening import AnyModel
from bldgx.settings import Running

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


class ExternalEngine:
    """Runs another tool's model, one tile at a time."""

    def __init__(self, model: "ExternalModel", running: Running, threads: int) -> None:
        from bldgx.networks.external.forward import Forward

        self._model = model
        self._forward = Forward(model.name, model.network, model.keys.output, running, threads)
        self.device, self.precision = self._forward.device, self._forward.precision
        self.warnings: list[str] = []

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        model = self._model
        return [model.to_probabilities(self._forward(model.to_input(t)), len(t)) for t in tiles]


def open_engine(model: AnyModel, running: Running, threads_per_call: int = 1) -> Engine:
    """ONNX Runtime on a processor; torch on a GPU, and for half precision."""
    engine: Engine
    if not isinstance(model, Model):
        engine = ExternalEngine(model, running, threads_per_call)
    elif _needs_torch(model, running):
        from bldgx.inference.torch_engine import TorchEngine

        engine = TorchEngine.for_model(model, running, threads_per_call)
    else:
        from bldgx.inference.onnx_engine import OnnxEngine

        engine = OnnxEngine(model, running, threads_per_call)
        if _would_use_gpu(running):
            from bldgx.networks.devices import gpu_mismatch

            if cause := gpu_mismatch():
                engine.warnings.append(f"{cause}, so the processor does the work.")
    return FlipAveraging(engine) if running.tta else engine


def _would_use_gpu(running: Running) -> bool:
    is_free = running.device == "auto" and running.precision != "int8"
    return is_free and may_have_gpu() and is_installed("torch")


def _needs_torch(model: Model, running: Running) -> bool:
    if not model.card.has_graph:
        require(f"The architecture {model.card.architecture}", "torch")
        if running.precision == "int8":
            raise InputError(f"{model.name} runs in torch, with no --precision int8; leave it out.")
        return True
    if running.device in ("cuda", "mps") or running.precision in ("fp16", "bf16"):
        require("A GPU or half precision", "torch")
        return True
    if not _would_use_gpu(running):
        return False
    from bldgx.networks.devices import choose_device

    return choose_device("auto").type != "cpu"
