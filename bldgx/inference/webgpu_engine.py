"""Batches through ONNX Runtime on any GPU. It never imports torch."""

from collections.abc import Sequence

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.inference.batching import GPU_BATCH, BatchingEngine
from bldgx.networks.model_file import Model
from bldgx.networks.onnx import runtime, webgpu
from bldgx.networks.onnx.compile import finished, model_graph
from bldgx.settings import Running


class WebGpuEngine(BatchingEngine):
    """One thread's batch is on the GPU while the others stack theirs, or round their results."""

    def __init__(self, model: Model, running: Running) -> None:
        super().__init__("webgpu", running.precision, running.batch_size or GPU_BATCH)
        graph = finished(model_graph(model, running.tile, portable=True)).SerializeToString()
        self._session = webgpu.Session(graph, half=running.precision == "fp16")

    def _run(self, batch: Sequence[Array]) -> list[Array]:
        (probabilities,) = self._session.run([runtime.OUTPUT], {runtime.INPUT: np.stack(batch)})
        if not np.isfinite(probabilities).all():
            raise self._not_finite()
        rows = probabilities.reshape(-1, probabilities.shape[-1])
        return list(cv2.convertScaleAbs(rows, alpha=255).reshape(probabilities.shape))
