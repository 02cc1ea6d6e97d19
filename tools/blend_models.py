"""Writes a model whose weights lie between a trained model's and those that it started from."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from bldgx.networks.model_file import load_model, pack

_START_SHARE = 0.3
_WEIGHT_LEVELS = 63


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.blend_models", description=__doc__)
    parser.add_argument("start")
    parser.add_argument("trained")
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    start, trained = load_model(arguments.start).weights(), load_model(arguments.trained)
    weights = {
        name: np.asarray((1 - _START_SHARE) * own + _START_SHARE * start[name], own.dtype)
        for name, own in trained.weights().items()
    }
    training = {**trained.card.training, "start_share": _START_SHARE}
    card = replace(trained.card, training=training, scores={})
    arguments.output.write_bytes(pack(card, weights, _WEIGHT_LEVELS))


if __name__ == "__main__":
    main()
