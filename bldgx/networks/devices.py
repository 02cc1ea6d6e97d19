"""Which torch device to use, and at what precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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
        # MPS is untested, and its batch norm is reported to crash on channels-last tensors.
        return torch.device("cuda" if present["cuda"] else "cpu")
    if not present[asked]:
        raise InputError(f"This PyTorch finds no {asked} device; use --device cpu, or auto.")
    return torch.device(asked)


def choose_type(asked: Precision, device: torch.device, *, training: bool = False) -> torch.dtype:
    if asked == "fp16" and device.type == "cpu":
        raise InputError("--precision fp16 needs a GPU, and there is none; use int8, bf16 or fp32.")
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


@contextmanager
def arithmetic(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Mixed precision in ``dtype``; or true float32, which on CUDA means no TF32."""
    enabled = dtype != torch.float32
    with ExitStack() as stack:
        stack.enter_context(
            torch.autocast(device.type, dtype if enabled else None, enabled=enabled)
        )
        if device.type == "cuda" and not enabled:
            stack.enter_context(without_tf32())
        yield


@contextmanager
def without_tf32() -> Iterator[None]:
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    before = cudnn.allow_tf32, matmul.allow_tf32
    cudnn.allow_tf32 = matmul.allow_tf32 = False
    try:
        yield
    finally:
        cudnn.allow_tf32, matmul.allow_tf32 = before


def is_out_of_memory(error: BaseException) -> bool:
    # MPS, cuDNN and the processor's allocator raise plain RuntimeErrors.
    phrases = ("out of memory", "can't allocate memory", "alloc_failed")
    by_type = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return by_type or any(phrase in str(error).lower() for phrase in phrases)


def release_memory(device: torch.device) -> None:
    if device.type != "cpu":
        getattr(torch, device.type).empty_cache()
