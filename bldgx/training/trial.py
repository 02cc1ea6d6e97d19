"""Runs a model over plots as ``predict`` would, with any pixel size and thresholds."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import shapely

from bldgx.core.feedback import Feedback
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.inference.run import PreparedRun
from bldgx.networks.card import Card, Thresholds
from bldgx.networks.model_file import Model
from bldgx.reading.grid import box_around
from bldgx.settings import Running
from bldgx.training.data.example import Source
from bldgx.training.plots import Plot, Tally

_Size = tuple[float, tuple[float, float] | None]


def _size(card: Card) -> _Size:
    return card.pixel_size, card.pixel_range


class Trial:
    """One model's weights on some plots. The network sees a plot once at each pixel size."""

    def __init__(self, model: Model, plots: Sequence[Plot], running: Running) -> None:
        self._model, self._plots, self._running = model, plots, running
        self._stack = ExitStack()
        self._runs: dict[tuple[Source, _Size], PreparedRun] = {}
        self._seen: dict[tuple[Plot, _Size], ProbabilityMap] = {}
        self._tallies: dict[tuple[Plot, _Size, Thresholds], Tally] = {}

    def tallies(self, plots: Sequence[Plot], card: Card) -> list[Tally]:
        """Score the buildings that a file with these weights and this card would give."""
        settings = _size(card), card.thresholds
        for plot in plots:
            if (plot, *settings) not in self._tallies:
                self._tallies[plot, *settings] = self._tally(plot, card)
        return [self._tallies[plot, *settings] for plot in plots]

    def total(self, plots: Sequence[Plot], card: Card) -> Tally:
        return Tally.joined(self.tallies(plots, card))

    def pixel_size(self, plot: Plot, card: Card) -> float:
        return self._run(plot.source, card).scene.pixel_size

    def close(self) -> None:
        self._stack.close()

    def _tally(self, plot: Plot, card: Card) -> Tally:
        run, size = self._run(plot.source, card), _size(card)
        ours, theirs = plot.source.scene.grid, run.scene.grid
        if (plot, size) not in self._seen:
            (reach,) = theirs.to_pixels(ours.to_map(np.array([plot.reach])), ours.crs)
            self._seen[plot, size] = run.probabilities(box_around(*reach.bounds) & theirs.box)
        vectorizer = replace(run.vectorizer, thresholds=card.thresholds, calibration=None)
        found = [building.wkb for building in vectorizer.find([self._seen[plot, size]])]
        return plot.tally(ours.to_pixels(shapely.from_wkb(np.array(found, object)), theirs.crs))

    def _run(self, source: Source, card: Card) -> PreparedRun:
        key = source, _size(card)
        if key not in self._runs:
            reach = shapely.union_all([p.reach for p in self._plots if p.source is source])
            # One engine serves every image and pixel size.
            first = next(iter(self._runs.values()), None)
            run = PreparedRun(
                [source.image],
                replace(self._model, card=card),
                Feedback(False),
                aoi=source.on_map(np.array([reach])),
                reading=source.reading,
                running=self._running,
                runner=first.runner if first else None,
            )
            self._runs[key] = self._stack.enter_context(closing(run))
        return self._runs[key]
