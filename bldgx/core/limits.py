"""Bounds far above real use, so that a wrong file or option is refused instead of run for days."""

SCENE_PIXELS = 2 * 10**13  # at the model's pixel size: 1.8 million km2 at 0.3 m
PROBABILITY_PIXELS = 10**12
SCENE_SIDE = 2**30
ENLARGEMENT = 40  # model pixels along one source pixel
BANDS = 512
TILE = (64, 2048)
BATCH = 1024
THREADS = 1024
WORKERS = 16  # processes that draw outlines; the one that writes can keep no more busy
MODEL_PIXEL_SIZE = (0.01, 10.0)
SAMPLE_CELLS = 1_000_000  # cells that one sample draws
FRAME_CELLS = 4_000_000  # cells that they are drawn from
CARD_BYTES = 4 * 2**20
