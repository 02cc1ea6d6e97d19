"""Runs under geoai's interpreter: ``prepare WEIGHTS``, or ``WEIGHTS SCENE OUTPUT [OVERLAP]``."""

import sys

import geoai
import segmentation_models_pytorch
import torch

if sys.argv[1] == "prepare":
    # Untrained weights take the same time as trained ones.
    network = segmentation_models_pytorch.Unet("resnet34", encoder_weights=None, classes=2)
    torch.save(network.state_dict(), sys.argv[2])
else:
    options = {"overlap": int(sys.argv[4])} if sys.argv[4:] else {}
    geoai.semantic_segmentation(sys.argv[2], sys.argv[3], model_path=sys.argv[1], **options)
