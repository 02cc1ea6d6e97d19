"""SNLRUX++: cascaded multiscale fusion, selective non-local blocks and multiscale prediction."""

from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead, conv_norm, conv_norm_relu, enlarged
from bldgx.networks.architectures.resnet import BOTTLENECK_WIDTHS, Bottleneck, ResNet

_RESNEXT_BLOCK = partial(Bottleneck, groups=32, squeeze=1)
_ENCODERS = {
    "resnet18": partial(ResNet, depths=(2, 2, 2, 2)),
    "resnet50": partial(ResNet, depths=(3, 4, 6, 3), widths=BOTTLENECK_WIDTHS, block=Bottleneck),
    "resnext101": partial(
        ResNet, depths=(3, 4, 23, 3), widths=BOTTLENECK_WIDTHS, block=_RESNEXT_BLOCK
    ),
}
_PUBLISHED = {"resnet18": pretrained.RESNET18, "resnet50": pretrained.RESNET50}
_STAGES = 4
_KEY_WIDTH = 64
_HEAD_WIDTH = 64


class Fusion(nn.Module):
    """One node of the fusion cascade (the paper's equation 3)."""

    def __init__(self, fine: int, coarse: int, residual: bool) -> None:
        super().__init__()
        self.residual = residual
        inner = max(fine // 4, 64)
        self.reduce = nn.Sequential(
            conv_norm_relu(fine + coarse, inner, 1),
            conv_norm_relu(inner, inner),
            conv_norm_relu(inner, fine, 1),
        )

    def forward(self, fine: Tensor, coarse: Tensor) -> Tensor:
        """Merge ``coarse``, which has half the resolution, into ``fine``."""
        fused = self.reduce(torch.cat([fine, enlarged(coarse, 2)], dim=1))
        return fine + fused if self.residual else fused


class SelectiveNonLocal(nn.Module):
    """A non-local block that attends only among the most salient point of each cell.

    A cell has ``cell`` x ``cell`` positions. See the paper's equations 5 to 7.
    """

    def __init__(self, width: int, cell: int) -> None:
        super().__init__()
        self.cell = cell
        self.descriptor = nn.Conv2d(width, 1, 3, padding=1)
        self.theta = nn.Conv2d(width, _KEY_WIDTH, 1)
        self.g = nn.Conv2d(width, _KEY_WIDTH, 1)
        self.spread = nn.Sequential(
            conv_norm_relu(_KEY_WIDTH, _KEY_WIDTH), conv_norm(_KEY_WIDTH, width, 1)
        )
        nn.init.constant_(self.spread.get_parameter("1.1.weight"), 0.1)

    def forward(self, features: Tensor) -> Tensor:
        """Add the attention's result to the features around the selected points."""
        # In half precision, neighbouring points would tie for the highest salience.
        with (
            nullcontext()
            if features.is_meta
            else torch.autocast(features.device.type, enabled=False)
        ):
            salience = self.descriptor(features.float()).sigmoid()
        # Selecting with a mask instead of indices can be exported to ONNX. Points that tie within a
        # cell are averaged.
        chosen = (salience >= self._fill(F.max_pool2d(salience, self.cell))).to(features.dtype)
        # Multiplying by the salience gives the descriptor a gradient, which selection alone would
        # not.
        points = F.avg_pool2d(features * (chosen * salience.to(features.dtype)), self.cell)
        points = points / F.avg_pool2d(chosen, self.cell)
        keys, values = self.theta(points).flatten(2), self.g(points)
        affinity = (keys.transpose(1, 2) @ keys * _KEY_WIDTH**-0.5).softmax(dim=-1)
        gathered = (values.flatten(2) @ affinity.transpose(1, 2)).reshape_as(values)
        return features + self.spread(self._fill(gathered) * chosen)

    def _fill(self, cells: Tensor) -> Tensor:
        return enlarged(cells, self.cell, "nearest")


class Snlrux(Network):
    """The SNLRUX++ network. The options select the ablations in the paper's tables I to III."""

    def __init__(
        self,
        bands: int,
        *,
        encoder: str = "resnet50",
        cascade: bool = True,
        non_local: bool = True,
        residual: bool = True,
        multiscale: str = "concatenate",
    ) -> None:
        super().__init__()
        self._encoder_name, self._multiscale = encoder, multiscale
        self.encoder = _ENCODERS[encoder](bands)
        widths = self.encoder.widths
        # Without the cascade, only the last node of each stage remains, which makes a U-Net.
        self._nodes = [
            stage
            for column in range(1, _STAGES)
            for stage in range(_STAGES - column)
            if cascade or stage == _STAGES - 1 - column
        ]
        self.fusions = nn.ModuleList(
            Fusion(widths[i], widths[i + 1], residual) for i in self._nodes
        )
        used = widths[:1] if multiscale == "none" else widths
        self.scales = nn.ModuleList(
            nn.Sequential(
                SelectiveNonLocal(width, 8 >> stage) if non_local else nn.Identity(),
                conv_norm_relu(width, _HEAD_WIDTH, 1),
            )
            for stage, width in enumerate(used)
        )
        arriving = _HEAD_WIDTH * (len(used) if multiscale == "concatenate" else 1)
        self.heads = nn.ModuleList(
            nn.Sequential(conv_norm_relu(arriving, _HEAD_WIDTH), ShuffleHead(_HEAD_WIDTH, 4))
            for _ in range(len(used) if multiscale == "average" else 1)
        )

    def logits(self, bands: Tensor) -> Tensor:
        """Return the building and edge logits at the input's resolution."""
        stages = self.encoder(bands)[1:]
        for stage, fusion in zip(self._nodes, self.fusions, strict=True):
            stages[stage] = fusion(stages[stage], stages[stage + 1])
        maps = [enlarged(scale(stages[i]), 2**i) for i, scale in enumerate(self.scales)]
        if self._multiscale == "average":
            each = [head(features) for head, features in zip(self.heads, maps, strict=True)]
            return sum(each[1:], each[0]) / len(each)
        if self._multiscale == "concatenate":
            return self.heads[0](torch.cat(maps, dim=1))
        return self.heads[0](sum(maps[1:], maps[0]))

    def load_pretrained(self) -> None:
        """Load the ImageNet weights of the chosen encoder."""
        name = _PUBLISHED.get(self._encoder_name, pretrained.RESNEXT101)
        pretrained.copy_matching(self.encoder, pretrained.download(name))
