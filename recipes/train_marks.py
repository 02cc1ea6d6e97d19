"""Trains the network behind `bldgx correct` on simulated marks, on the `train` part of the sites.

Several models predict each site, often on a degraded copy of the imagery, so that the network meets
the mistakes of an unfamiliar place. Most marks fall on buildings that the model got wrong.
"""

import argparse
import io
import pickle
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import onnx
import shapely
import torch
from onnx import helper, numpy_helper
from torch import nn
from torch.nn import functional as F

from bldgx.core.box import Box
from bldgx.correcting import segmenter
from bldgx.correcting.view import PLANES, SIDE, View
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.engine import open_engine
from bldgx.networks import devices
from bldgx.networks.architectures.layers import conv_norm_relu
from bldgx.networks.model_file import load_model
from bldgx.networks.onnx.runtime import INPUT
from bldgx.reading.session import reading_session
from bldgx.settings import Reading, Running
from bldgx.training.data.augment import vary_picture
from bldgx.training.data.example import CHUNK, KNOWN, ChunkReader, Site
from bldgx.training.data.sites import SiteOpener
from bldgx.training.recipe import Augmentation, Dataset
from bldgx.training.tuning import fixed_at
from bldgx.training.validation import spread_places

# Each site's share of the marks.
_SITES = {
    "banepa": 2.5,
    "indonesia": 2.5,
    "villages": 1,
    "drone": 1,
    "satellite": 1.5,
    "christchurch": 1,
    "tyrol": 0.7,
}
_TILES = {0.2: 56, 0.4: 24}  # the most for each site, by pixel size
_HARSH = Augmentation(colour=1.6, blur=0.5, haze=0.4, grey=0.1)
_WRONG_WEIGHT = 4.0
_BATCH, _RATE = 32, 4e-3
_TILE = Box(0, 0, CHUNK, CHUNK)


class Tile(NamedTuple):
    """Colours and probabilities, the true buildings' numbers, and the outlines that were found."""

    image: np.ndarray
    numbers: np.ndarray
    outlines: np.ndarray
    pixel_size: float


def predict_site(data: Path, models: list[str]) -> list[tuple[Tile, list[tuple]]]:
    """Return tiles, each with the number, box and weight of its whole true buildings."""
    loaded, reader, random = (
        list(map(load_model, models)),
        ChunkReader(64),
        np.random.default_rng(0),
    )
    engines, tiles = [open_engine(model, Running(device="cpu")) for model in loaded], []
    for size, count in _TILES.items():
        opener = SiteOpener(fixed_at(loaded[0].card, size), Reading(), {})
        site = Site("", tuple(opener.sample([Dataset(str(data))], count + 10)))
        places = [
            (example, box)
            for example, box in spread_places(site, 4 * count)
            if len(reader.buildings(example.source, box))
        ]
        for index in random.permutation(len(places))[:count]:
            example, box = places[index]
            bands, planes, numbers = reader.read(example, _TILE.moved(*box[:2]))
            known, chosen = planes[..., KNOWN] > 0, random.integers(len(loaded))
            seen = bands.copy()
            seen[..., :3] = vary_picture(bands[..., :3], random, _HARSH)
            building, edge = engines[chosen]([seen])[0] * known
            vectorizer = Vectorizer(
                example.source.scene.grid, loaded[chosen].card.thresholds, "regular"
            )
            probabilities = ProbabilityMap(_TILE, building, edge, ~known)
            labels = vectorizer.labels(probabilities)
            regions = Regions(labels)
            stats = vectorizer.stats(labels, regions, probabilities)
            boxes = {
                n: bounds for n, bounds in regions.boxes.items() if vectorizer.is_building(stats[n])
            }
            outlines = np.array(
                vectorizer.outlines([LabelMap(probabilities, labels, boxes)]), object
            )
            numbers = relabel(numbers * known, 4).astype(np.uint16)
            tile = Tile(np.dstack([bands[..., :3], building, edge]), numbers, outlines, size)
            tiles.append((tile, _targets(tile, labels * np.isin(labels, list(boxes)))))
    return tiles


def _targets(tile: Tile, labels: np.ndarray) -> list[tuple]:
    found, targets = np.bincount(labels.ravel()), []
    for number, box in Regions(tile.numbers).boxes.items():
        mask = tile.numbers[box.within(_TILE)] == number
        if mask.sum() * tile.pixel_size**2 > 8:
            shared = np.bincount(labels[box.within(_TILE)][mask], minlength=len(found))
            is_right = (3 * shared > found + mask.sum())[1:].any()
            targets.append((number, box, 1 if is_right else _WRONG_WEIGHT))
    return targets


def simulate(
    tile: Tile, number: int, box: Box, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the network's input for a random mark on one building, and that building's mask."""
    mask = (tile.numbers[box.within(_TILE)] == number).view(np.uint8)
    corner, angle = np.array([box.left, box.top]), random.uniform(0, 2 * np.pi)
    hull = cv2.convexHull(cv2.findNonZero(mask))[:, 0] + corner + 0.5
    if random.random() < 0.35:
        angle = np.radians(cv2.minAreaRect(hull.astype(np.float32))[2] + random.normal(0, 4))
        angle += random.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    low, high = (hull @ turn.T).min(axis=0) - 0.5, (hull @ turn.T).max(axis=0) + 0.5
    if random.random() < 0.35:
        low, high = (low, high) + random.uniform(-1, 1, (2, 2)) * random.uniform(0, 0.16) * (
            high - low
        )
        mark = shapely.transform(shapely.box(*low, *high), lambda xy: xy @ turn)
        centre, side = (low + high) / 2 @ turn, max(high - low) * segmenter.BOX_VIEW
    else:
        depth = cv2.distanceTransform(np.pad(mask, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
        inner = np.argwhere(depth >= depth.max() * random.uniform(0.3, 1))[:, ::-1]
        point = random.choice(inner) + corner + 0.5
        mark, side = shapely.Point(point), max(high - low) * random.lognormal(np.log(2.1), 0.33)
        centre = (low + high) / 2 @ turn + random.normal(0, 0.08, 2) * max(high - low)
        if random.random() < 0.3:
            centre, side = point, random.uniform(24, 44) / tile.pixel_size
    view = View(*centre, side, angle, random.choice([-1, 1]))
    part = view.box & _TILE
    image, outlines = tile.image[part.within(_TILE)].copy(), tile.outlines
    outlines = outlines[shapely.intersects(outlines, shapely.box(*part[1::-1], *part[:1:-1]))]
    if random.random() < 0.08:
        # The model has seen nothing here.
        image[..., 3:], outlines = image[..., 3:] * random.uniform(0, 0.4), outlines[:0]
    elif random.random() < 0.08:
        outlines = outlines[random.random(len(outlines)) < 0.3]
    planes = view.planes(image, part, mark, outlines)
    planes[..., :3] = vary_picture(
        planes[..., :3], random, Augmentation(blur=0.15, jpeg=0, noise=0.05)
    )
    return planes, view.sample(mask * np.uint8(255), box)


class MarkNetwork(nn.Module):
    """A small U-Net: uint8 planes in, one plane of logits out."""

    def __init__(self, widths: tuple[int, ...] = (16, 32, 64, 96)) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(
                conv_norm_relu(a, b, 3, 2), *(conv_norm_relu(b, b) for _ in range(1 + (a > 16)))
            )
            for a, b in zip((PLANES, *widths), widths, strict=False)
        )
        pairs = list(zip(widths[:0:-1], widths[-2::-1], strict=True))
        self.narrow = nn.ModuleList(nn.Conv2d(a, b, 1) for a, b in pairs)
        self.up = nn.ModuleList(conv_norm_relu(b, b) for _, b in pairs)
        self.head = nn.Sequential(nn.Conv2d(widths[0], 4, 3, padding=1), nn.PixelShuffle(2))

    def forward(self, planes: torch.Tensor) -> torch.Tensor:
        features, stages = (planes.float() / 128 - 0.5).permute(0, 3, 1, 2), []
        for layers in self.down:
            stages.append(features := layers(features))
        for stage, narrow, up in zip(stages[-2::-1], self.narrow, self.up, strict=True):
            features = up(F.interpolate(narrow(features), scale_factor=2.0) + stage)
        return self.head(features)[:, 0]


def train(network: nn.Module, sites: dict[str, list], minutes: float) -> None:
    targets, weights = [], []
    for site, tiles in sites.items():
        total = sum(weight for _, buildings in tiles for *_, weight in buildings)
        for tile, buildings in tiles:
            targets += [(tile, number, box) for number, box, _ in buildings]
            weights += [weight * _SITES[site] / total for *_, weight in buildings]
    shares = np.cumsum(weights)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    random, cpu, recent = np.random.default_rng(), torch.device("cpu"), []
    dtype, began = devices.choose_type("auto", cpu, training=True), time.process_time()
    while (progress := (time.process_time() - began) / 60 / minutes) < 1:
        chosen = np.searchsorted(shares, random.random(_BATCH) * shares[-1])
        marks = [simulate(*targets[index], random) for index in chosen]
        planes, masks = (torch.from_numpy(np.stack(part)) for part in zip(*marks, strict=True))
        with devices.arithmetic(cpu, dtype):
            logits = network(planes)
        found, truth = logits.float().sigmoid(), masks / 255
        shared = (found * truth).sum((1, 2))
        iou = shared / ((found + truth).sum((1, 2)) - shared + 1)
        loss = 3 * F.binary_cross_entropy_with_logits(logits.float(), truth) - iou.mean()
        optimiser.param_groups[0]["lr"] = _RATE * min(progress / 0.03, 1 - progress)
        loss.backward()
        optimiser.step()
        optimiser.zero_grad()
        recent.append(iou.mean().item())
        if len(recent) % 200 == 0:
            print(
                f"{progress:.0%}: step {len(recent)}, soft IoU {np.mean(recent[-200:]):.3f}",
                flush=True,
            )


def export(network: nn.Module) -> bytes:
    """Return an ONNX file whose larger weights are stored as int8, with a scale for each filter."""
    file, planes = io.BytesIO(), torch.zeros(1, SIDE, SIDE, PLANES, dtype=torch.uint8)
    torch.onnx.export(
        nn.Sequential(network, nn.Sigmoid()).eval(),
        (planes,),
        file,
        input_names=[INPUT],
        output_names=["mask"],
        dynamic_axes={INPUT: {0: "views"}},
        dynamo=False,
    )
    graph = (model := onnx.load_from_string(file.getvalue())).graph
    for tensor in [tensor for tensor in graph.initializer if len(tensor.dims) == 4]:
        weights, name = numpy_helper.to_array(tensor), tensor.name
        scale = np.abs(weights).max(axis=(1, 2, 3), keepdims=True) / 127 + np.float32(1e-12)
        tensor.CopyFrom(
            numpy_helper.from_array(np.rint(weights / scale).astype(np.int8), f"{name}:int8")
        )
        graph.initializer.append(numpy_helper.from_array(scale, f"{name}:scale"))
        graph.node.insert(0, helper.make_node("Mul", [f"{name}:float", f"{name}:scale"], [name]))
        graph.node.insert(0, helper.make_node("Cast", [f"{name}:int8"], [f"{name}:float"], to=1))
    return model.SerializeToString()


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.train_marks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("models", nargs="+")
    parser.add_argument("--work", type=Path, required=True, help="keeps predictions and weights")
    parser.add_argument("--minutes", type=float, default=30, help="of processor time")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    sites, weights = {}, arguments.work / "weights.pt"
    for site in _SITES:
        if not (path := arguments.work / f"{site}.pickle").exists():
            with reading_session():
                tiles = predict_site(arguments.data / site / "train", arguments.models)
            path.write_bytes(pickle.dumps(tiles))
        sites[site] = pickle.loads(path.read_bytes())
    network = MarkNetwork().to(memory_format=torch.channels_last)
    if weights.exists():
        network.load_state_dict(torch.load(weights))
    train(network, sites, arguments.minutes)
    torch.save(network.state_dict(), weights)
    Path(segmenter.__file__).with_name(segmenter.NETWORK_FILE).write_bytes(export(network))


if __name__ == "__main__":
    main()
