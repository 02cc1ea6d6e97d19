"""Runs under geoai's own interpreter: ``prepare WEIGHTS``, or ``WEIGHTS SCENE OUTPUT``."""

import sys

import geoai
import segmentation_models_pytorch
import torch

if sys.argv[1] == "prepare":
    # Untrained weights take the same time as trained ones.
    network = segmentation_models_pytorch.Unet("resnet34", encoder_weights=None, classes=2)
    torch.save(network.state_dict(), sys.argv[2])
else:
    geoai.semantic_segmentation(sys.argv[2], sys.argv[3], model_path=sys.argv[1])
