"""Published encoder weights. Only training from scratch downloads them."""

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from bldgx.errors import BldgxError

RESNET18 = "timm/resnet18.a1_in1k"
RESNET50 = "timm/resnet50.a1_in1k"
RESNEXT101 = "timm/resnext101_32x8d.tv_in1k"
DINOV2_SMALL = "facebook/dinov2-small"


def download(repository: str) -> dict[str, Tensor]:
    from huggingface_hub import hf_hub_download

    try:
        return load_file(hf_hub_download(repository, "model.safetensors"))
    except Exception as error:  # The hub raises its HTTP client's errors as well as its own.
        raise BldgxError(
            f"Cannot download {repository} from huggingface.co ({type(error).__name__}); "
            "go online, start from a shipped model with --from, or set pretrained = false."
        ) from error


@torch.no_grad()
def copy_matching(module: nn.Module, published: dict[str, Tensor]) -> None:
    """Copy tensors of the same name and shape. Bands after RGB start with zero weight."""
    for name, own in module.state_dict().items():
        theirs = published.get(name)
        if theirs is None:
            continue
        if theirs.shape == own.shape:
            own.copy_(theirs)
        elif name == "conv1.weight":
            own.zero_()[:, :3] = theirs
