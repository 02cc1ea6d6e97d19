"""Downloads and loads published encoder weights. Only training a new model needs them."""

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from bldgx.errors import BldgxError

RESNET18 = "timm/resnet18.a1_in1k"
RESNET50 = "timm/resnet50.a1_in1k"
RESNEXT101 = "timm/resnext101_32x8d.tv_in1k"
DINOV2_SMALL = "facebook/dinov2-small"


def download(repository: str) -> dict[str, Tensor]:
    """Return the tensors of a Hugging Face repository, downloading them if they are not cached."""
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
    """Copy into ``module`` each published tensor that has the same name and shape.

    If the first convolution takes more bands than RGB, the extra bands get zero weights.
    """
    for name, ours in module.state_dict().items():
        theirs = published.get(name)
        if theirs is None:
            continue
        if theirs.shape == ours.shape:
            ours.copy_(theirs)
        elif name == "conv1.weight":
            ours.zero_()[:, :3] = theirs
