"""The network of ``accurate``: DINOv2 for meaning beside a shallow ResNet for detail and height."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import EncoderDecoder
from bldgx.networks.architectures.layers import ShuffleHead, TopDownDecoder
from bldgx.networks.architectures.resnet import ResNet
from bldgx.networks.registry import attention_groups

WIDTH = 384
PATCH = 16
HEADS = 6
# The published model has 14-pixel patches and a 37 x 37 table of position embeddings.
_PUBLISHED_PATCH = 14
_POSITIONS = 37


class TransformerBlock(nn.Module):
    """A pre-norm transformer block with LayerScale."""

    def __init__(self) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(WIDTH, eps=1e-6)
        self.qkv = nn.Linear(WIDTH, 3 * WIDTH)
        self.project = nn.Linear(WIDTH, WIDTH)
        self.scale1 = nn.Parameter(torch.ones(WIDTH))
        self.norm2 = nn.LayerNorm(WIDTH, eps=1e-6)
        self.fc1 = nn.Linear(WIDTH, 4 * WIDTH)
        self.fc2 = nn.Linear(4 * WIDTH, WIDTH)
        self.scale2 = nn.Parameter(torch.ones(WIDTH))

    def forward(self, tokens: Tensor) -> Tensor:
        """Apply self-attention and the MLP to tokens of shape ``(N, tokens, WIDTH)``."""
        count = tokens.shape[1]
        query, key, value = (
            part.reshape(-1, count, HEADS, WIDTH // HEADS).transpose(1, 2)
            for part in self.qkv(self.norm1(tokens)).split(WIDTH, dim=2)
        )
        if tokens.is_cpu:
            # On a CPU this is twice as fast as the fused kernel, and ten times as fast for the
            # gradient of a small crop.
            scores = (query * (WIDTH // HEADS) ** -0.5) @ key.transpose(2, 3)
            attended = scores.softmax(dim=-1) @ value
        else:
            attended = F.scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.scale1 * self.project(
            attended.transpose(1, 2).reshape(-1, count, WIDTH)
        )
        return tokens + self.scale2 * self.fc2(F.gelu(self.fc1(self.norm2(tokens))))


def _in_quarters(
    layers: nn.Module, tokens: Tensor, rows: int, columns: int, *, interleaved: bool
) -> Tensor:
    """Run the layers separately on four groups of patches, each with a copy of the class token.

    The groups are the image's quadrants or, with ``interleaved``, every second row and column.
    """
    if interleaved:
        sides, order = (rows // 2, 2, columns // 2, 2), (0, 2, 4, 1, 3, 5)
    else:
        sides, order = (2, rows // 2, 2, columns // 2), (0, 1, 3, 2, 4, 5)
    groups = tokens[:, 1:].unflatten(1, sides).permute(order)
    copies = tokens[:, :1].repeat_interleave(4, dim=0)
    done = layers(torch.cat([copies, groups.reshape(len(copies), -1, WIDTH)], dim=1))
    patches = done[:, 1:].reshape(groups.shape).permute([order.index(axis) for axis in range(6)])
    class_token = done[:, :1].unflatten(0, (-1, 4)).mean(dim=1)
    return torch.cat([class_token, patches.flatten(1, 4)], dim=1)


class Dinov2(nn.Module):
    """The first ``layers`` blocks of DINOv2-small, with 16-pixel patches as in a ResNet's grid.

    The first ``full_layers`` of them attend over all patches. To save time, the others attend only
    within four groups of patches.
    """

    def __init__(self, layers: int, full_layers: int) -> None:
        super().__init__()
        self.full_layers = full_layers
        self.patches = nn.Conv2d(3, WIDTH, PATCH, PATCH)
        self.positions = nn.Parameter(torch.zeros(WIDTH, _POSITIONS, _POSITIONS))
        self.class_token = nn.Parameter(torch.zeros(WIDTH))
        self.layers = nn.Sequential(*(TransformerBlock() for _ in range(layers)))
        self.norm = nn.LayerNorm(WIDTH, eps=1e-6)

    def forward(self, rgb: Tensor) -> Tensor:
        """Encode RGB ``(N, 3, H, W)`` as features of shape ``(N, WIDTH, H / 16, W / 16)``."""
        patches = self.patches(rgb)
        rows, columns = int(patches.shape[2]), int(patches.shape[3])
        tokens = (patches + self._positions(rows, columns)).flatten(2).transpose(1, 2)
        class_token = self.class_token.expand(tokens.shape[0], 1, WIDTH)
        tokens = self.layers[: self.full_layers](torch.cat([class_token, tokens], dim=1))
        for interleaved, part in attention_groups(len(self.layers), self.full_layers).items():
            layers = self.layers[part.start : part.stop]
            tokens = _in_quarters(layers, tokens, rows, columns, interleaved=interleaved)
        return self.norm(tokens[:, 1:]).transpose(1, 2).reshape(-1, WIDTH, rows, columns)

    def _positions(self, rows: int, columns: int) -> Tensor:
        """Cut position embeddings from the table: at random in training, otherwise centred.

        Cutting instead of resizing gives adjacent patches the same spacing in a training crop as in
        a tile. The table is enlarged only if it is too small.
        """
        positions = self.positions[None]
        side = max(rows, columns, _POSITIONS)
        if side > _POSITIONS:
            positions = F.interpolate(positions, (side, side), mode="bilinear")
        top, left = (
            int(torch.randint(spare + 1, ())) if self.training else spare // 2
            for spare in (side - rows, side - columns)
        )
        return positions[..., top : top + rows, left : left + columns]

    def load_published(self, published: dict[str, Tensor]) -> None:
        """Load the published DINOv2 weights, adapting their names and their patch size."""
        positions = published["embeddings.position_embeddings"][0]
        kernels = published["embeddings.patch_embeddings.projection.weight"]
        # Resizing a patch from 16 to 14 pixels is linear, so it can be folded into the kernels.
        shrink = F.interpolate(torch.eye(PATCH)[None], _PUBLISHED_PATCH, mode="linear")[0]
        state = {
            "patches.weight": shrink @ kernels @ shrink.T,
            "patches.bias": published["embeddings.patch_embeddings.projection.bias"],
            "positions": positions[1:].T.reshape(WIDTH, _POSITIONS, _POSITIONS),
            "class_token": published["embeddings.cls_token"].flatten() + positions[0],
            "norm.weight": torch.ones(WIDTH),
            "norm.bias": torch.zeros(WIDTH),
        }
        renamed = {
            "norm1": ["norm1"],
            "qkv": [f"attention.attention.{part}" for part in ("query", "key", "value")],
            "project": ["attention.output.dense"],
            "norm2": ["norm2"],
            "fc1": ["mlp.fc1"],
            "fc2": ["mlp.fc2"],
        }
        for index in range(len(self.layers)):
            ours, theirs = f"layers.{index}", f"encoder.layer.{index}"
            for number in (1, 2):
                state[f"{ours}.scale{number}"] = published[f"{theirs}.layer_scale{number}.lambda1"]
            for name, parts in renamed.items():
                for kind in ("weight", "bias"):
                    tensors = [published[f"{theirs}.{part}.{kind}"] for part in parts]
                    state[f"{ours}.{name}.{kind}"] = torch.cat(tensors)
        self.load_state_dict(state)


class DinoHybrid(EncoderDecoder):
    def __init__(
        self,
        bands: int,
        *,
        layers: int = 9,
        frozen_layers: int = 3,
        full_layers: int = 12,
        distance: bool = False,
    ) -> None:
        super().__init__()
        self.stride = PATCH * (2 if full_layers < layers else 1)
        self.transformer = Dinov2(layers, full_layers).requires_grad_(False)
        self.transformer.layers[frozen_layers:].requires_grad_(True)
        self.detail = ResNet(bands, (2, 2))
        self.decoder = TopDownDecoder((WIDTH, 128, 64), (128, 64, 64))
        self.head = ShuffleHead(64, 4, distance=distance)

    def encode(self, bands: Tensor) -> list[Tensor]:
        _, quarter, eighth = self.detail(bands)
        return [self.transformer(bands[:, :3]), eighth, quarter]

    def load_pretrained(self) -> None:
        pretrained.copy_matching(self.detail, pretrained.download(pretrained.RESNET18))
        self.transformer.load_published(pretrained.download(pretrained.DINOV2_SMALL))

    def freeze_encoder(self) -> None:
        self.transformer.requires_grad_(False)

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        convolutional = (self.detail, self.decoder, self.head)
        return {
            "learning_rate": [p for module in convolutional for p in module.parameters()],
            "transformer_learning_rate": [
                p for p in self.transformer.parameters() if p.requires_grad
            ],
        }
