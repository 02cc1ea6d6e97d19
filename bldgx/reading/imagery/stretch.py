"""Contrast stretches that map a scene's values to the uint8 range that networks are trained on."""

from dataclasses import dataclass, replace

import numpy as np

from bldgx.core.arrays import Array

# These are the usual values of white: for floats, for 8 to 16 bits, and for reflectance x 10,000.
_FULL_SCALES = (1, 255, 1023, 2047, 4095, 10000, 16383, 32767, 65535)
# A uint8 image is hazy if its darkest values are at least _HAZY, and dim if its brightest values
# are at most _DIM. Its contrast is then multiplied by up to _MOST_GAIN.
_HAZY, _DIM = 85, 100
_MOST_GAIN = 3.5
# A pixel is cloud if it is this many times further above the typical brightness than the shadows
# are below it.
_CLOUD_DISTANCE = 8
# If the stretched median is below the first share of white, gamma lifts it towards the second.
_DARK_MEDIAN, _LIFTED_MEDIAN = 0.25, 0.36


@dataclass(frozen=True)
class Stretch:
    """The mapping ``255 * ((value - low) / (high - low)) ** gamma``, clipped to uint8.

    ``low`` and ``high`` hold either one value per band or one value for all bands. ``clouds`` says
    that the scene has bright areas far above ``high``, which become pure white.
    """

    low: tuple[float, ...] = (0.0,)
    high: tuple[float, ...] = (255.0,)
    gamma: float = 1.0
    clouds: bool = False

    def __call__(self, band: Array, index: int) -> Array:
        if band.dtype == np.uint8 and self == Stretch():
            return band
        low, high = self.low[index % len(self.low)], self.high[index % len(self.high)]
        with np.errstate(over="ignore", invalid="ignore"):
            share = (band.astype(np.float32) - np.float32(low)) / np.float32(high - low)
        share = np.fmin(np.fmax(share, 0), 1)  # Unlike clip, these turn NaN into 0.
        return (255 * (share if self.gamma == 1 else share**self.gamma) + 0.5).astype(np.uint8)

    def __str__(self) -> str:
        ranges = ", ".join(f"{a:.5g} to {b:.5g}" for a, b in zip(self.low, self.high, strict=True))
        return ranges if self.gamma == 1 else f"{ranges}, gamma {self.gamma:.2f}"


def fit_stretch(sample: Array) -> Stretch:
    """Choose a stretch from a sample of valid pixels with shape ``(count, bands)``.

    An image that is already balanced for display keeps its tones, and is only rescaled.
    """
    # Ignore pixels that are black or have an extreme value, as they may be an undeclared collar.
    extreme = np.iinfo(sample.dtype).max if sample.dtype.kind in "iu" else np.inf
    blank = (sample == 0) | (sample == extreme) | (sample <= -9999)
    sample = sample[~blank.all(axis=1)].astype(np.float64)
    if not len(sample):
        return Stretch()
    if widened := _undo_uint8_scaling(sample):
        return widened
    brightness = sample[:, :3].min(axis=1)
    shadow, usual = np.percentile(brightness, (1, 45))
    ground = brightness <= usual + _CLOUD_DISTANCE * max(usual - shadow, abs(usual) / 4)
    if 0.002 < 1 - ground.mean() < 0.5:
        return replace(_fit_ground(sample[ground]), clouds=True)
    return _fit_ground(sample)


def fit_haze(sample: Array) -> Stretch:
    """Choose a stretch from a sample of valid uint8 pixels with shape ``(count, bands)``.

    The stretch changes nothing unless the image is a hazy or dim photograph.
    """
    sample = sample[:: -(-len(sample) // 60_000) or 1, :3]
    sample = sample[((sample > 8) & (sample < 247)).any(axis=1)]
    # If consecutive samples are mostly equal, the image is a drawing and not a photograph.
    if len(sample) < 1000 or np.mean(sample[1:] != sample[:-1]) < 0.5:
        return Stretch()
    low, high = np.percentile(sample, (0.05, 99.95), axis=0)
    # An image with a range of under 40 grey levels shows sand, snow or water, and is left as it is.
    if (low.min() < _HAZY and high.max() > _DIM) or (high - low).max() < 40:
        return Stretch()
    span = max((high - low).max() * 1.06, 255 / _MOST_GAIN)
    low = low - 0.04 * span
    return Stretch((*low.tolist(), 0.0), (*(low + span).tolist(), 255.0))


def _fit_ground(sample: Array) -> Stretch:
    dark, median, bright = np.percentile(sample, (0.5, 50, 99.9))
    full = next((scale for scale in _FULL_SCALES if scale * 1.02 >= bright), bright)
    if bright >= 0.7 * full and -0.02 * full <= dark <= 0.25 * full and median >= 0.2 * full:
        return Stretch((0.0,), (float(full),))
    # These are raw sensor values. Remove each band's haze offset and gain, and brighten the
    # mid-tones, which are dark on a linear scale.
    low, high = np.percentile(sample, (0.1, 99.8), axis=0)
    spread = np.maximum(high - low, 0.1 * max((high - low).max(), abs(bright) / 10, 1e-9))
    # Keep the darkest ground above pure black, which would be mistaken for a collar.
    low, high = low - 0.03 * spread, low + spread
    middle = max(float(np.median((sample - low) / (high - low))), 0.02)
    gamma = max(np.log(_LIFTED_MEDIAN) / np.log(middle), 0.45) if middle < _DARK_MEDIAN else 1.0
    return Stretch(tuple(low.tolist()), tuple(high.tolist()), float(gamma))


def _undo_uint8_scaling(sample: Array) -> Stretch | None:
    """Return the stretch that restores uint8 imagery which was scaled into a wider data type.

    Such imagery has at most 256 evenly spaced values. For any other, the result is None.
    """
    levels = np.unique(sample)
    if not 16 <= len(levels) <= 256:
        return None
    gaps = np.diff(levels)
    steps = np.concatenate([[0], np.cumsum(np.maximum(np.rint(gaps / np.median(gaps)), 1))])
    step, start = np.polyfit(steps, levels, 1)
    if steps[-1] > 255 or np.abs(start + step * steps - levels).max() > 0.3 * step:
        return None
    below = round(start / step)
    if not (0 <= below <= 255 - steps[-1] and abs(start / step - below) < 0.3):
        below = int(255 - steps[-1]) // 2
    low = float(start - below * step)
    # A narrow range of consecutive integers comes from a dim sensor, not from uint8 imagery.
    if step < 1.5 and levels[-1] > 1.5 and (abs(low) > 0.5 or levels[-1] < 100):
        return None
    return Stretch((low,), (low + 255 * float(step),))
