"""Tiles through ONNX Runtime on the processor. It never imports torch."""

from collections.abc import Sequence

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.machine import int8_weight_levels
from bldgx.core.version import __version__
from bldgx.networks.model_file import Model
from bldgx.networks.onnx import cache, runtime
from bldgx.networks.registry import ARCHITECTURES
from bldgx.settings import Running

_INT8, _FP32 = b"8", b"f"


class OnnxEngine:
    """One tile a call, so that no tile's result depends on its companions."""

    device = "cpu"

    def __init__(self, model: Model, running: Running, threads: int) -> None:
        architecture = ARCHITECTURES.get(model.card.architecture)
        needs_eight_bits = architecture is not None and architecture.needs_eight_bits
        int8 = running.precision != "fp32"
        levels = 127 if needs_eight_bits else int8_weight_levels()
        key = cache.key_for(__version__, model.digest, runtime.VERSION, running.tile, int8, levels)
        entry = cache.fetch(key)
        if entry is None:
            from bldgx.networks.onnx.compile import compile_graph

            graph, is_int8 = compile_graph(model, running.tile, int8=int8, levels=levels)
            entry = graph + (_INT8 if is_int8 else _FP32)
            cache.store(key, entry)
        self.precision = "int8" if entry.endswith(_INT8) else "fp32"
        self.warnings: list[str] = []
        if int8 and self.precision != "int8":
            self.warnings.append(
                f"{model.name} holds no ranges for int8, so it runs in fp32, more slowly."
            )
        self._session = runtime.open_session(entry[:-1], threads, needs_eight_bits)

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        feeds = ({runtime.INPUT: np.ascontiguousarray(tile)[None]} for tile in tiles)
        return [self._session.run(None, feed)[0][0] for feed in feeds]
