"""Batches through torch, on a GPU or a processor."""

import math
import queue
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bldgx.core import limits
from bldgx.core.arrays import Array
from bldgx.inference.batching import GPU_BATCH, BatchingEngine
from bldgx.networks import devices
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import Model
from bldgx.settings import Running

_GPU_LANES = 3
_NAMES = {torch.float32: "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"}


class _Lane:
    """A stream for copies, with buffers in pinned memory that are used again for each batch."""

    def __init__(self, streams: Any, *, pinned: bool) -> None:
        self.stream, self._pinned = streams.Stream(), pinned
        # A thread that waits for a blocking event sleeps, and leaves its core to the outlining.
        self.finished = streams.Event(blocking=True) if pinned else streams.Event()
        self._buffers: dict[str, Tensor] = {}

    def buffer(self, name: str, shape: Sequence[int]) -> Tensor:
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = torch.empty(size, dtype=torch.uint8, pin_memory=self._pinned)
        return self._buffers[name][:size].view(*shape)


class TorchEngine(BatchingEngine):
    """On a GPU, one batch is uploaded and another downloaded while a third is computed.

    A lock is held only while a batch's kernels are queued. A processor takes the same steps, on
    torch's stand-ins for streams.
    """

    def __init__(
        self, network: nn.Module, device: torch.device, dtype: torch.dtype, batch_size: int
    ):
        super().__init__(device.type, _NAMES[dtype], batch_size)
        with devices.needing_room(device, "The network"):
            self._network = network.to(device, memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
        self._device, self._dtype, self._is_cuda = device, dtype, device.type == "cuda"
        self._streams: Any = torch.cuda if self._is_cuda else torch.cpu
        self._computing = self._streams.current_stream()
        self._turn: AbstractContextManager[object] = (
            nullcontext() if device.type == "cpu" else threading.Lock()
        )
        self._lanes: queue.LifoQueue[_Lane] = queue.LifoQueue()
        for _ in range(limits.THREADS if device.type == "cpu" else _GPU_LANES):
            self._lanes.put(_Lane(self._streams, pinned=self._is_cuda))

    @classmethod
    def for_model(cls, model: Model, running: Running, threads: int) -> "TorchEngine":
        device = devices.choose_device(running.device)
        if device.type == "cpu":
            torch.set_num_threads(threads)
        batch_size = running.batch_size or (1 if device.type == "cpu" else GPU_BATCH)
        network = Normalised(load_network(model), model.card)
        return cls(network, device, devices.choose_type(running.precision, device), batch_size)

    def _run(self, batch: Sequence[Array]) -> list[Array]:
        lane = self._lanes.get()
        try:
            with torch.inference_mode():
                pixels = lane.buffer("pixels", (len(batch), *batch[0].shape))
                np.stack(batch, out=pixels.numpy())
                probabilities, is_finite = self._pass(lane, pixels, self._dtype)
                if self._dtype != torch.float32 and not is_finite:
                    probabilities, is_finite = self._pass(lane, pixels, torch.float32)
            if not is_finite:
                raise self._not_finite()
            return list(probabilities)
        except BaseException:
            # A copy may still be reading the buffer that the next batch would fill.
            lane.finished.record(lane.stream)
            lane.finished.synchronize()
            raise
        finally:
            self._lanes.put(lane)

    def _pass(self, lane: _Lane, pixels: Tensor, dtype: torch.dtype) -> tuple[Array, bool]:
        """Return the probabilities, and whether no logit overflowed.

        The tensors that both streams use stay referenced until the last copy has ended.
        """
        streams, computing = self._streams, self._computing
        with streams.stream(lane.stream):
            uploaded = pixels.to(self._device, non_blocking=self._is_cuda)
        with self._turn, streams.stream(computing):
            computing.wait_stream(lane.stream)
            with devices.arithmetic(self._device, dtype):
                logits = self._network(uploaded)
            is_finite = logits.isfinite().all().to(torch.uint8).view(1)
            result = (logits.float().sigmoid() * 255).round().to(torch.uint8).contiguous()
            del logits
            lane.stream.wait_stream(computing)
        with streams.stream(lane.stream):
            probabilities, flag = (
                lane.buffer(name, tensor.shape).copy_(tensor, non_blocking=self._is_cuda)
                for name, tensor in (("probabilities", result), ("finite", is_finite))
            )
        lane.finished.record(lane.stream)
        lane.finished.synchronize()
        return probabilities.numpy().copy(), bool(flag)

    def _release_memory(self) -> None:
        with self._turn:
            devices.release_memory(self._device)
