"""Tiles in batches that shrink until they fit in memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from bldgx.core.arrays import Array
from bldgx.core.machine import is_out_of_memory
from bldgx.errors import BldgxError

GPU_BATCH = 16


class BatchingEngine(ABC):
    """Halves its batch, from then on, whenever memory runs out."""

    def __init__(self, device: str, precision: str, batch_size: int) -> None:
        self.device, self.precision, self.batch_size = device, precision, batch_size
        self.warnings: list[str] = []

    def __call__(self, tiles: Sequence[Array]) -> list[Array]:
        results: list[Array] = []
        while len(results) < len(tiles):
            batch = tiles[len(results) : len(results) + self.batch_size]
            try:
                results += self._run(batch)
                continue
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if len(batch) == 1:
                    raise BldgxError(
                        f"One tile does not fit in the memory of the {self.device} device; "
                        "use a smaller --tile, or --device cpu."
                    ) from error
            # Outside the handler, whose traceback still holds the failed batch's tensors.
            self.batch_size = size = min(self.batch_size, len(batch) // 2)
            self._release_memory()
            self.warnings[:] = [f"Memory ran out, so the batch size was lowered to {size}."]
        return results

    @abstractmethod
    def _run(self, batch: Sequence[Array]) -> list[Array]:
        """The probabilities of each tile of one batch."""

    def _release_memory(self) -> None:  # noqa: B027
        """Hands back what a failed batch has left on the device, if anything."""

    def _not_finite(self) -> BldgxError:
        return BldgxError(
            f"The network gives NaN or infinity on the {self.device} device, even in fp32; "
            "use --device cpu, or another --model."
        )
