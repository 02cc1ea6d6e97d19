"""Which torch device to use, and at what precision."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from bldgx.core.machine import is_out_of_memory
from bldgx.errors import BldgxError, InputError
from bldgx.settings import Device, Precision

_TYPES = {"fp32": torch.float32, "fp16": torch.float16, "bf16": torch.bfloat16}


def choose_device(asked: Device) -> torch.device:
    if asked == "webgpu":
        raise InputError(
            "--device webgpu runs only ONNX graphs, and this needs PyTorch; use --device cuda or "
            "--device cpu."
        )
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    if asked == "auto":
        # MPS is untested, and its batch norm is reported to crash on channels-last tensors.
        return torch.device("cuda" if present["cuda"] and not gpu_mismatch() else "cpu")
    if not present[asked]:
        cause = "was built without CUDA" if asked == "cuda" and not torch.version.cuda else None
        raise InputError(
            f"This PyTorch {cause or f'finds no {asked} device'}; see the manual's page on "
            "installing, or use --device cpu."
        )
    if asked == "cuda" and (mismatch := gpu_mismatch()):
        raise InputError(f"{mismatch}; install a PyTorch that supports it, or use --device cpu.")
    return torch.device(asked)


def gpu_mismatch() -> str | None:
    """Say why this PyTorch cannot run on the CUDA GPU, or return None if there is no such reason.

    A kernel compiled for ``sm_86`` runs on the compute capabilities from 8.6 to 8.9. PTX code for
    ``compute_86`` runs on 8.6 and on every later one. The suffix ``a`` means that capability alone.
    """
    try:
        names = torch.cuda.get_arch_list()
    except (AttributeError, RuntimeError):
        # A build without CUDA has no such list.
        return None
    # The names of AMD's architectures do not match, and such a GPU is trusted to work.
    built = re.findall(r"\b(sm|compute)_(\d+)(\d)([a-z]?)\b", " ".join(names))
    if not built:
        return None
    try:
        card = torch.cuda.get_device_capability()
    except RuntimeError as error:
        return f"The GPU does not start ({str(error).splitlines()[0]})"
    for kind, major, minor, suffix in built:
        target = int(major), int(minor)
        is_portable = kind == "compute" and not suffix
        if card == target or (
            card > target and suffix != "a" and (is_portable or card[0] == target[0])
        ):
            return None
    return (
        f"The GPU has compute capability {card[0]}.{card[1]}, "
        f"and this PyTorch was built for {', '.join(names)}"
    )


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
    """Turn TF32 off for a while, and then restore the settings of the host program."""
    cudnn: Any = torch.backends.cudnn
    matmul = torch.backends.cuda.matmul
    switches: list[tuple[Any, str, object]]
    if hasattr(cudnn, "conv"):
        # From PyTorch 2.9, reading allow_tf32 is an error once a program has set fp32_precision.
        switches = [(owner, "fp32_precision", "ieee") for owner in (matmul, cudnn.conv, cudnn.rnn)]
    else:
        switches = [(owner, "allow_tf32", False) for owner in (matmul, cudnn)]
    with ExitStack() as stack:
        for owner, name, value in switches:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


@contextmanager
def needing_room(device: torch.device, what: str) -> Iterator[None]:
    """Turns a lack of memory into an error that says what did not fit."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise BldgxError(
            f"{what} does not fit in the memory of the {device.type} device; close the other "
            f"programs that use it{'' if device.type == 'cpu' else ', or use --device cpu'}."
        ) from error


def release_memory(device: torch.device) -> None:
    if device.type != "cpu":
        getattr(torch, device.type).empty_cache()
