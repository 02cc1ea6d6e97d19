"""Which torch device to use, and at what precision."""

import torch

from bldgx.errors import InputError
from bldgx.settings import Device, Precision

_TYPES = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}


def choose_device(asked: Device) -> torch.device:
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    if asked == "auto":
        return torch.device(next(name for name, there in present.items() if there))
    if not present[asked]:
        raise InputError(f"This PyTorch finds no {asked} device; use --device cpu, or auto.")
    return torch.device(asked)


def choose_type(asked: Precision, device: torch.device, *, training: bool = False) -> torch.dtype:
    if asked in _TYPES:
        return _TYPES[asked]
    if device.type == "cuda":
        has_bf16 = torch.cuda.get_device_capability(device)[0] >= 8
        return torch.bfloat16 if training and has_bf16 else torch.float16
    if device.type == "mps":
        return torch.float32 if training else torch.float16
    # Without these instructions bf16 is emulated, and slower than fp32.
    has_bf16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if has_bf16 else torch.float32


def autocast(device: torch.device, dtype: torch.dtype) -> torch.autocast:
    enabled = dtype != torch.float32
    return torch.autocast(device.type, dtype if enabled else None, enabled=enabled)
