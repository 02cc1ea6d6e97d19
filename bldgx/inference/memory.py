"""Whether the tiles of a run fit in this machine's memory."""

from bldgx.core.machine import free_memory, usable_cores
from bldgx.errors import InputError
from bldgx.networks.card import Card
from bldgx.networks.registry import ARCHITECTURES
from bldgx.settings import Running

_BYTES_PER_PIXEL = 500
# Six heads of float32 scores for each pair of tokens, before and after the softmax.
_BYTES_PER_TOKEN_PAIR = 48


def check_memory(card: Card, running: Running, tiles: int) -> None:
    """A GPU and a cluster's workers have memory of their own, and are not checked."""
    if running.tile <= Running.tile or running.scheduler or running.device in ("cuda", "mps"):
        return
    stride = ARCHITECTURES[card.architecture].attention_stride
    pairs = (running.tile // stride) ** 4 if stride else 0
    each = running.tile**2 * _BYTES_PER_PIXEL + pairs * _BYTES_PER_TOKEN_PAIR
    needed, free = each * min(running.threads or usable_cores(), tiles), free_memory()
    if needed > free:
        raise InputError(
            f"--tile {running.tile} needs up to {needed / 1e9:.1f} GB of memory with this model, "
            f"and {free / 1e9:.1f} GB are free; use a smaller --tile, or fewer --threads."
        )
