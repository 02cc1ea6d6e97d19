"""Sets a fifth of a site aside for validation."""

from dataclasses import replace

import numpy as np

from bldgx.errors import InputError
from bldgx.training.data.example import FOLDS, ChunkReader, Example, Fold, Site, chunks_of

_ENOUGH_IMAGES = 10
_CELL_SIDES = (256, 128, 64)  # pixels
_FEWEST_CELLS = 15
_MOST_CHUNKS = 400


def hold_out(site: Site, reader: ChunkReader) -> tuple[Site, Site]:
    """Return the training and the validation part.

    Where there are many images, every fifth is held out. Otherwise, scattered cells of each are.
    """
    if len(site.examples) >= _ENOUGH_IMAGES:
        held = site.examples[FOLDS // 2 :: FOLDS]
        kept = tuple(example for example in site.examples if example not in held)
    else:
        pairs = [_scatter(example, reader, site.pixels) for example in site.examples]
        kept, held = (
            tuple(part for part in side if part.boxes) for side in zip(*pairs, strict=True)
        )
    if not (kept and held):
        raise InputError(f"{site.name} is too small to hold a part out; label more, or give --val.")
    return replace(site, examples=kept), Site(f"{site.name} (held out)", held)


def _scatter(example: Example, reader: ChunkReader, site_pixels: int) -> tuple[Example, Example]:
    """Hold out the fold of cells whose share of the buildings is nearest to a fifth."""
    side = next((s for s in _CELL_SIDES if site_pixels >= _FEWEST_CELLS * s**2), _CELL_SIDES[-1])
    chunks = chunks_of(example)
    chunks = chunks[:: -(-len(chunks) // _MOST_CHUNKS)]
    points = np.concatenate([reader.buildings(example.source, cell) for cell in chunks])
    if not len(points):
        points = np.array(example.boxes)[:, :2]
    shares = np.bincount(Fold.of(*(points // side).T), minlength=FOLDS) / len(points)
    number = int(np.where(shares > 0, np.abs(shares - 1 / FOLDS), 1).argmin())
    kept, held = (Example(example.source, Fold(side, number, inside)) for inside in (False, True))
    return kept, held
