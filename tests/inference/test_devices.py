"""The choice of a GPU, and the host program's TF32 settings."""

import subprocess
import sys

import pytest
import torch

import bldgx
from bldgx.networks.devices import choose_device


@pytest.mark.parametrize(
    ("card", "built", "works"),
    [
        ((6, 1), ["sm_75", "sm_90", "compute_90"], False),
        ((12, 0), ["sm_80", "sm_90"], False),
        ((7, 0), ["sm_75"], False),
        ((10, 3), ["sm_100a"], False),
        ((8, 9), ["sm_86"], True),
        ((12, 0), ["sm_90", "compute_90"], True),
        ((12, 0), ["sm_120"], True),
        ((9, 0), ["sm_90a"], True),
        ((9, 4), ["gfx942"], True),
    ],
)
def test_a_gpu_is_used_only_if_torch_has_kernels_for_it(monkeypatch, card, built, works):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: card)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: built)
    assert choose_device("auto").type == ("cuda" if works else "cpu")
    if works:
        assert choose_device("cuda").type == "cuda"
    else:
        with pytest.raises(bldgx.InputError, match=f"capability {card[0]}.{card[1]}.*{built[0]}"):
            choose_device("cuda")


# The settings are global and cannot be reset, so they are tried in a process of their own.
HOST = """
import torch
from bldgx.networks.devices import without_tf32

matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
owners = (matmul, cudnn.conv)
matmul.allow_tf32 = True
with without_tf32():
    print(*(owner.fp32_precision for owner in owners))
print(matmul.allow_tf32, cudnn.allow_tf32)
matmul.allow_tf32 = False
matmul.fp32_precision = cudnn.conv.fp32_precision = "tf32"
with without_tf32():
    print(*(owner.fp32_precision for owner in owners))
print(*(owner.fp32_precision for owner in owners))
"""


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="needs PyTorch 2.9")
def test_tf32_that_the_host_set_in_either_way_is_turned_off_and_put_back():
    done = subprocess.run([sys.executable, "-c", HOST], capture_output=True, text=True)
    wanted = ["ieee ieee", "True True", "ieee ieee", "tf32 tf32"]
    assert done.stdout.splitlines() == wanted, done.stderr
