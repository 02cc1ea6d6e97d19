"""Fits the weights by which ``compare`` ranks its flags, and writes them into the package.

Changes are planted in the labels of training sites. The shipped models know those images too well,
so some are also predicted by the small model at a coarse pixel size, which errs as a model does in
a new place.
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import shapely

import bldgx
from benchmarks.false_alarms import KINDS, SHARE, as_register, plant, scenes
from benchmarks.sites import Site
from bldgx.changes import chances
from bldgx.changes.rows import Changes
from bldgx.core.arrays import Array

_WELL_SEEN = ("banepa", "indonesia", "drone")
_POORLY_SEEN = ("banepa", "drone", "tyrol", "herault")
# This many times the usual share of changes is planted, and each weighs that much less.
_MORE_PLANTED = 4
_PENALTY = 2.0


class Case(NamedTuple):
    change: str
    cues: Array
    is_real: bool


def cases_in(site: Site, model: str, seed: int) -> Iterator[Case]:
    """Yield every suspect that ``compare`` weighs in a site with planted changes."""
    for seen, true, extent, crs in scenes(site, model):
        register, planted = plant(true, extent, seed, _MORE_PLANTED * SHARE)
        if not planted or not any(register):
            continue
        weighed, changes = _compared(seen, as_register(register, crs))
        parts = changes.plane.to_metres(np.array([part for _, part, _ in planted]), crs.to_wkt())
        parts = changes.shift.apply(parts) if changes.shift else parts
        is_built = np.array([kind in ("new", "grown") for kind, *_ in planted])
        for change, suspects, cues in weighed:
            wants_roof, sighting = change in ("new", "grown"), suspects.sighting
            for row in np.flatnonzero(
                (sighting.seen > 0.95) & ((sighting.probability > 0.5) == wants_roof)
            ):
                shape, alike = suspects.shapes[row], parts[is_built == wants_roof]
                shared = shapely.area(shapely.intersection(alike, shape))
                is_real = (shared > 0.4 * np.minimum(shapely.area(alike), shape.area)).any()
                yield Case(change, cues[row], bool(is_real))


def _compared(seen: Path, register: object) -> tuple[list, Changes]:
    weighed, results, between = [], [], Changes.between

    def record(judge: chances.Judge, change: str, suspects: chances.Suspects) -> Array:
        weighed.append((change, suspects, judge.cues(suspects)))
        return np.zeros(len(suspects.shapes))

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(chances.Judge, "chances", record),
        patch.object(
            Changes, "between", lambda *sides: results.append(between(*sides)) or results[0]
        ),
    ):
        bldgx.compare(seen, register, Path(folder, "changes.fgb"))
    return weighed, results[0]


def training_cases(data: Path, work: Path) -> Iterator[Case]:
    for name in _WELL_SEEN:
        yield from cases_in(Site(f"{name}/train", data, work), "accurate", 0)
    for name in _POORLY_SEEN:
        site = Site(f"{name}/train", data, work / "coarse")
        site.predict("fast", pixel_size=0.5)
        yield from cases_in(site, "fast", 1)


def fit(cases: list[Case]) -> dict[str, object]:
    """Fit a logistic regression by Newton's method, on cues clipped to their usual range."""
    cues, is_real = np.array([case.cues for case in cases]), np.array([c.is_real for c in cases])
    low, high = np.percentile(cues, [0.5, 99.5], axis=0)
    cues = cues.clip(low, high)
    mean, spread = cues.mean(axis=0), cues.std(axis=0) + 1e-6
    inputs = np.column_stack([(cues - mean) / spread, np.ones(len(cues))])
    weights, penalty = np.zeros(inputs.shape[1]), np.diag([_PENALTY] * len(mean) + [0])
    for _ in range(30):
        chance = 1 / (1 + np.exp(-inputs @ weights))
        curvature = inputs.T * (chance * (1 - chance)) @ inputs + penalty
        weights -= np.linalg.solve(curvature, inputs.T @ (chance - is_real) + penalty @ weights)
    slopes = weights[:-1] / spread
    bias = weights[-1] - slopes @ mean - np.log(_MORE_PLANTED)
    fitted = {"low": low, "high": high, "slopes": slopes, "bias": bias}
    return {name: np.round(values, 4).tolist() for name, values in fitted.items()}


def write_weights(cases: list[Case]) -> None:
    weights = {kind: fit([case for case in cases if case.change == kind]) for kind in KINDS}
    Path(chances.__file__).with_suffix(".json").write_text(json.dumps(weights) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.fit_changes", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("work", type=Path, help="a folder for the predictions")
    arguments = parser.parse_args()
    write_weights(list(training_cases(arguments.data, arguments.work)))


if __name__ == "__main__":
    main()
