"""A small U-Net that is built as segmentation_models.pytorch builds its own.

That package needs torchvision, which has no build for the torch that development uses.
"""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from bldgx.networks.architectures.layers import conv_norm_relu
from tests.support import red_roofs_picture, smooth_noise

IMAGENET_MEAN, IMAGENET_STD = np.float32([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])


class Unet(nn.Module):
    """Floats ``(N, C, H, W)`` in, and logits out from a 3 x 3 convolution."""

    def __init__(self, bands=3, classes=2):
        super().__init__()
        widths = (bands, 8, 12, 16)
        self.encoder = nn.ModuleList(map(conv_norm_relu, widths, widths[1:], [3] * 3, [2] * 3))
        self.decoder = nn.ModuleList(
            conv_norm_relu(arriving, width) for arriving, width in ((28, 12), (20, 8), (8, 8))
        )
        self.segmentation_head = nn.Conv2d(8, classes, 3, padding=1)

    def forward(self, features):
        skips = []
        for stage in self.encoder:
            skips.append(features)
            features = stage(features)
        for block in self.decoder:
            features = F.interpolate(features, scale_factor=2, mode="nearest")
            features = block(torch.cat([features, skips.pop()], 1) if skips[1:] else features)
        return self.segmentation_head(features)


def trained_on_red_roofs():
    """A one-class U-Net for colours that are normalised as ImageNet's are."""
    torch.manual_seed(0)
    network = Unet(classes=1)
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for step in range(120):
        roofs = np.stack([smooth_noise(2 * step + n, (48, 48)) > 0.8 for n in range(2)])
        pictures = np.stack([red_roofs_picture(roof) for roof in roofs]) / np.float32(255)
        bands = (pictures - IMAGENET_MEAN[:, None, None]) / IMAGENET_STD[:, None, None]
        optimiser.zero_grad()
        logits = network(torch.tensor(bands))[:, 0]
        F.binary_cross_entropy_with_logits(logits, torch.tensor(roofs).float()).backward()
        optimiser.step()
    return network.eval()
