"""Fits the weights behind the field `quality`, on the `train` part of the labelled sites.

Each model runs at several pixel sizes, so that it also makes the mistakes of an unfamiliar place.
The AUC that is printed for a site comes from a fit that left that site out.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.quality import auc
from bldgx.footprints import quality
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.splitting.regions import Regions
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.engine import open_engine
from bldgx.networks.model_file import load_model
from bldgx.reading.session import reading_session
from bldgx.settings import Reading, Running
from bldgx.training.data.example import CHUNK, ChunkReader
from bldgx.training.data.example import Site as TrainingSite
from bldgx.training.data.sites import SiteOpener
from bldgx.training.recipe import Dataset
from bldgx.training.tuning import fixed_at
from bldgx.training.validation import Tile, spread_places

_SITES = (
    "banepa",
    "indonesia",
    "villages",
    "drone",
    "satellite",
    "christchurch",
    "tyrol",
    "herault",
)
_PIXEL_SIZES = {0.18: 16, 0.3: 12, 0.5: 6}  # with the number of tiles at each
_HIDDEN, _STEPS, _DECAY = 12, 400, 2e-3
_OUTPUT = Path(quality.__file__).with_suffix(".json")


def collect(name: str, data: Path) -> np.ndarray:
    """Return a row for each building found: the estimator's input, then 1 if it is right."""
    model, rows = load_model(name), []
    engine, reader = open_engine(model, Running(device="cpu")), ChunkReader(64)

    def see(bands: np.ndarray) -> np.ndarray:
        height, width = bands.shape[:2]
        padded = np.pad(bands, ((0, CHUNK - height), (0, CHUNK - width), (0, 0)), "symmetric")
        return engine([padded])[0][:, :height, :width] / 255

    for size, count in _PIXEL_SIZES.items():
        opener = SiteOpener(fixed_at(model.card, size), Reading(), {})
        site = TrainingSite("", tuple(opener.sample([Dataset(str(data))], 3 * count)))
        built = [
            (example, box)
            for example, box in spread_places(site, 8 * count)
            if len(reader.buildings(example.source, box))
        ]
        for place in built[:: len(built) // count + 1]:
            vectorizer = Vectorizer(
                place[0].source.scene.grid, model.card.thresholds, "regular", "edge"
            )
            rows += _judged(Tile.seen(place, reader, see), vectorizer)
    return np.array(rows)


def _judged(tile: Tile, vectorizer: Vectorizer) -> list[np.ndarray]:
    probabilities = tile.probabilities.cut(tile.probabilities.box & vectorizer.grid.box)
    numbers = tile.numbers[probabilities.box.within(tile.probabilities.box)]
    labels = vectorizer.labels(probabilities)
    regions = Regions(labels)
    stats = vectorizer.stats(labels, regions, probabilities)
    boxes = {n: box for n, box in regions.boxes.items() if vectorizer.is_building(stats[n])}
    if not boxes:
        return []
    outlines = np.array(vectorizer.outlines([LabelMap(probabilities, labels, boxes)]))
    kept = [stats[n] for n in boxes]
    inputs = quality.features(
        np.array([building.cues for building in kept]),
        vectorizer.in_metres(outlines, np.array([building.anchor for building in kept])),
        np.array([building.truncated for building in kept]),
    )
    true, rows = np.bincount(numbers.ravel()), []
    for label, features in zip(boxes, inputs, strict=True):
        shared = np.bincount(numbers[labels == label], minlength=len(true))
        is_right = (3 * shared > true + stats[label].pixels)[1:].any()
        # A mask cannot tell whether a patch of several touching houses was split rightly.
        is_undecided = not tile.shows_walls and not is_right and shared[1:].sum() > shared[0]
        if not (is_undecided and stats[label].pixels < true[1:][shared[1:].argmax()]):
            rows.append(np.append(features, is_right))
    return rows


def fit(tables: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Fit to the sites' rows. A site's weight grows with the square root of its size."""
    rows = np.concatenate(tables)
    shares = np.concatenate([np.full(len(table), len(table) ** -0.5) for table in tables])
    mean, std = rows[:, :-1].mean(axis=0), rows[:, :-1].std(axis=0) + 1e-3
    inputs, right, shares = (
        torch.tensor(array, dtype=torch.float32)
        for array in (
            np.clip((rows[:, :-1] - mean) / std, -4, 4),
            rows[:, -1],
            shares / shares.mean(),
        )
    )
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(len(mean), _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 1))
    optimiser = torch.optim.Adam(network.parameters(), 0.02, weight_decay=_DECAY)
    for _ in range(_STEPS):
        optimiser.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(
            network(inputs)[:, 0], right, shares
        ).backward()
        optimiser.step()
    hidden, hidden_bias, output, output_bias = (p.detach().numpy() for p in network.parameters())
    return {
        "mean": mean,
        "std": std,
        "hidden": hidden.T,
        "hidden_bias": hidden_bias,
        "output": output[0],
        "output_bias": output_bias,
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.fit_quality", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("models", nargs="+", help="all with a distance head, or all without")
    parser.add_argument("--sites", nargs="+", default=_SITES, help="the sites to fit to")
    parser.add_argument("--work", type=Path, required=True, help="keeps the models' results")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    tables = {}
    for site in arguments.sites:
        parts = []
        for model in arguments.models:
            path = arguments.work / f"{site} {Path(model).stem}.npy"
            if not path.exists():
                with reading_session():
                    np.save(path, collect(model, arguments.data / site / "train"))
            parts.append(np.load(path))
        tables[site] = np.concatenate(parts)
    for site, table in tables.items():
        estimates = quality.estimate(
            table[:, :-1], fit([t for t in tables.values() if t is not table])
        )
        print(
            f"{site}: {len(table)} buildings, {table[:, -1].mean():.2f} right, mean quality "
            f"{estimates.mean():.2f}, AUC {auc(estimates, table[:, -1] > 0):.3f}"
        )
    stored = json.loads(_OUTPUT.read_bytes())
    weights = fit(list(tables.values()))
    calibration = load_model(arguments.models[0]).card.calibration
    stored[calibration] = {
        name: array.astype(float).round(4).tolist() for name, array in weights.items()
    }
    _OUTPUT.write_text(json.dumps(stored, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
