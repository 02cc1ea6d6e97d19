"""Estimates the chance that a difference between imagery and a register is a real change.

This is a logistic regression on what the model saw of the ground in question, and on its shape.
``recipes/fit_changes.py`` fits the weights, to changes that it plants in labelled sites.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple

import numpy as np
import shapely

from bldgx.changes.evidence import Evidence, Sighting
from bldgx.core.arrays import Array

Change = Literal["new", "gone", "grown", "shrunk"]
# A change is flagged from this chance on. A removal needs more, since a roof that is only hidden
# looks the same, and since it would delete what was surveyed.
LEAST_CHANCE: dict[Change, float] = {"new": 0.1, "grown": 0.05, "gone": 0.4, "shrunk": 0.5}
# A registered building is faint if its probability lies between these.
_FAINT = (0.02, 0.8)
# A few buildings say little, so the share of faint ones starts from one in this many.
_PRIOR_BUILDINGS = 20


class Suspects(NamedTuple):
    """Pieces of ground in metres, and for each what the imagery shows there.

    A piece is a whole building, or a part of one. ``rest`` then holds the m2 of the rest of it.
    """

    shapes: Array
    sighting: Sighting
    rest: Array | None = None


@dataclass(frozen=True)
class Judge:
    """``faint`` is the share of the register's buildings that the model sees only faintly."""

    imagery: Evidence
    faint: float

    @classmethod
    def of(cls, imagery: Evidence, registered: Array) -> "Judge":
        """``registered`` is a sample of the register's buildings."""
        seen, probability, *_ = imagery.look(registered)
        is_faint = (seen > 0.5) & (probability > _FAINT[0]) & (probability < _FAINT[1])
        return cls(imagery, (is_faint.sum() + 1) / ((seen > 0.5).sum() + _PRIOR_BUILDINGS))

    def chances(self, change: Change, suspects: Suspects) -> Array:
        weights = _shipped_weights()[change]
        cues = np.clip(self.cues(suspects), weights["low"], weights["high"])
        return 1 / (1 + np.exp(-(cues @ weights["slopes"] + weights["bias"])))

    def cues(self, suspects: Suspects) -> Array:
        """Return a row of numbers for each piece of ground."""
        shapes, sighting, rest = suspects
        area = shapely.area(shapes)
        return np.column_stack(
            [
                np.log(area),
                np.log(area / shapely.length(shapes)),
                np.log(area / (area if rest is None else rest + 1)),
                *map(_logit, (sighting.probability, sighting.edge, sighting.overall)),
                np.full(len(area), np.log(self.faint)),
            ]
        )


def _logit(probability: Array) -> Array:
    return np.log((probability + 1e-3) / (1 - probability + 1e-3))


@cache
def _shipped_weights() -> dict[str, dict[str, Array]]:
    stored = json.loads(files(__package__).joinpath("chances.json").read_bytes())
    return {
        change: {name: np.array(values) for name, values in weights.items()}
        for change, weights in stored.items()
    }
