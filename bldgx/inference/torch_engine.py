"""Batches through torch, on a GPU or a processor."""

import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import nn

from bldgx.core.arrays import Array
from bldgx.errors import BldgxError
from bldgx.networks import devices
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import Model
from bldgx.settings import Running

_GPU_BATCH = 16
_NAMES = {torch.float32: "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"}


class TorchEngine:
    """One thread at a time has the GPU, while the others read, pin and vectorise."""

    def __init__(
        self, network: nn.Module, device: torch.device, dtype: torch.dtype, batch_size: int
    ):
        self._network = network.to(device, memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
        self._device, self._dtype = device, dtype
        self._turn: AbstractContextManager[object] = (
            nullcontext() if device.type == "cpu" else threading.Lock()
        )
        self.batch_size = batch_size
        self.device, self.precision = device.type, _NAMES[dtype]
        self.warnings: list[str] = []

    @classmethod
    def for_model(cls, model: Model, running: Running, threads: int) -> "TorchEngine":
        device = devices.choose_device(running.device)
        if device.type == "cpu":
            torch.set_num_threads(threads)
        batch_size = running.batch_size or (1 if device.type == "cpu" else _GPU_BATCH)
        network = Normalised(load_network(model), model.card)
        return cls(network, device, devices.choose_type(running.precision, device), batch_size)

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        results: list[Array] = []
        while len(results) < len(tiles):
            batch = tiles[len(results) : len(results) + self.batch_size]
            try:
                results += list(self._run(batch))
                continue
            except (RuntimeError, MemoryError) as error:
                if not devices.is_out_of_memory(error):
                    raise
                if len(batch) == 1:
                    raise BldgxError(
                        f"One tile does not fit in the memory of the {self.device} device; "
                        "use a smaller --tile, or --device cpu."
                    ) from error
            # Outside the handler, whose traceback still holds the failed batch's tensors.
            self._back_off(len(batch) // 2)
        return results

    def _run(self, batch: Sequence[Array]) -> Array:
        pixels = torch.from_numpy(np.stack(batch))
        if self._device.type == "cuda":
            pixels = pixels.pin_memory()
        with self._turn, torch.inference_mode():
            pixels = pixels.to(self._device, non_blocking=self._device.type == "cuda")
            with devices.arithmetic(self._device, self._dtype):
                logits = self._network(pixels)
            if self._dtype == torch.float16 and not logits.isfinite().all():
                logits = self._network(pixels)
            return (
                (logits.float().sigmoid() * 255).round().to(torch.uint8).cpu().contiguous().numpy()
            )

    def _back_off(self, size: int) -> None:
        with self._turn:
            self.batch_size = min(self.batch_size, size)
            devices.release_memory(self._device)
        self.warnings[:] = [f"Memory ran out, so the batch size was lowered to {self.batch_size}."]
