"""Chooses the pixel size and the thresholds that suit a model to the user's own labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bldgx.networks.card import Card
from bldgx.training.plots import Gain, Plot
from bldgx.training.trial import Trial

# An instance F1 from fewer buildings than this says little of any other ground.
FEWEST_BUILDINGS = 30
_STEP = 1.45
_THRESHOLDS = {
    "low": (0.3, 0.45, 0.6),
    "edge": (0.2, 0.35, 0.5, 0.7),
    "high": (0.6, 0.75, 0.9),
    "marker_area": (1.0, 3.0, 6.0, 12.0),
}


def fixed_at(card: Card, size: float | None) -> Card:
    return card if size is None else replace(card, pixel_size=size, pixel_range=None)


def other_sizes(trial: Trial, card: Card, plots: Sequence[Plot]) -> list[float]:
    """Return a finer and a coarser pixel size than the usual one, as far as they can be tried."""
    scenes = [plot.source.scene for plot in plots]
    sizes = [trial.pixel_size(plot, card) for plot in plots]
    is_placed = all(scene.grid.is_placed for scene in scenes)
    if card.pixel_range is None or not is_placed or max(sizes) > 1.15 * min(sizes):
        return []
    usual = float(np.median(sizes))
    others = {round(float(np.clip(usual * f, *card.pixel_range)), 3) for f in (_STEP, 1 / _STEP)}
    return [size for size in sorted(others) if abs(np.log(size / usual)) > np.log(_STEP) / 2]


def choose_pixel_size(
    trial: Trial, plots: Sequence[Plot], card: Card, sizes: Sequence[float]
) -> float | None:
    """Return one of the sizes if it does better than the usual one."""
    best = _best(trial, plots, card, [fixed_at(card, size) for size in sizes])
    return None if best is card else best.pixel_size


def choose_thresholds(trial: Trial, plots: Sequence[Plot], card: Card) -> Card:
    """Choose one threshold after another.

    Dots cannot judge ``low``, since they show no outline. A mask can judge nothing else, since it
    shows no wall between buildings.
    """
    for name, values in _THRESHOLDS.items():
        judges = [p for p in plots if not (p.has_dots if name == "low" else p.has_mask)]
        present, options = card.thresholds, []
        for value in values:
            if value != getattr(present, name) and (name != "high" or value >= present.low):
                raised = {"high": max(value, present.high)} if name == "low" else {}
                options.append(replace(present, **{name: value}, **raised))
        card = _best(trial, judges, card, [replace(card, thresholds=t) for t in options])
    return card


def _best(trial: Trial, plots: Sequence[Plot], present: Card, options: Sequence[Card]) -> Card:
    """Return the option whose gain is furthest above its noise, if any is."""
    if not options or sum(plot.labelled for plot in plots) < FEWEST_BUILDINGS:
        return present
    before = trial.total(plots, present)
    gains = [Gain.between(before, trial.total(plots, card)) for card in options]
    best = int(np.argmax([gain.size - gain.noise for gain in gains]))
    return options[best] if gains[best].is_clear else present
