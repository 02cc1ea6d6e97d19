"""ONNX Runtime's WebGPU provider, which reaches a GPU through Direct3D 12, Metal or Vulkan."""

import sys
import threading
from functools import cache
from typing import Any

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.machine import is_installed, is_out_of_memory
from bldgx.errors import BldgxError, InputError
from bldgx.networks.onnx import runtime

# AMD, Apple, Nvidia, ARM, Qualcomm (twice) and Intel. The display adapters of servers and virtual
# machines have other makers, and WebGPU would be emulated on them.
_GPU_MAKERS = {0x1002, 0x106B, 0x10DE, 0x13B5, 0x5143, 0x4D4F4351, 0x8086}
_OPTIONS = {"powerPreference": "high-performance", "enableMatmulFp32Accumulation": "1"}
# All the sessions of a process share one device, which serves one thread at a time.
_TURN = threading.RLock()


def gpus() -> list[str]:
    """A description of each real GPU, with the provider's version. No driver is started."""
    try:
        found = [(offer.device, offer.ep_metadata.get("version")) for offer in _offers()]
    except InputError:
        return []
    return sorted(
        f"{version} {gpu.vendor_id:x}:{gpu.device_id:x} {gpu.metadata.get('Description', '')}"
        for gpu, version in found
        if gpu.type.name == "GPU" and gpu.vendor_id in _GPU_MAKERS
    )


class Session:
    """A graph on the GPU. A batch that overflows in half precision is run again in fp32."""

    def __init__(self, graph: bytes, *, half: bool) -> None:
        self._graphs = [graph]
        if half:
            from bldgx.networks.onnx.half import halved

            self._graphs.insert(0, halved(graph))
        self._sessions: dict[int, Any] = {}
        self._session(0)

    def get_inputs(self) -> list[Any]:
        return self._session(0).get_inputs()

    def get_outputs(self) -> list[Any]:
        return self._session(0).get_outputs()

    def run(self, outputs: list[str], feed: dict[str, Array]) -> list[Array]:
        for index in range(len(self._graphs)):
            try:
                with _TURN:
                    results = self._session(index).run(outputs, feed)
            except Exception as error:
                # A session keeps its buffers for the next batch, even those that it failed to get.
                with _TURN:
                    self._sessions.clear()
                if isinstance(error, BldgxError) or is_out_of_memory(error):
                    raise
                raise BldgxError(_failure(error)) from error
            if all(np.isfinite(result).all() for result in results):
                break
        return results

    def _session(self, index: int) -> Any:
        with _TURN:
            if index not in self._sessions:
                self._sessions[index] = _open(self._graphs[index])
            return self._sessions[index]


def _open(graph: bytes) -> Any:
    if not (offers := _offers()):
        raise InputError(
            "WebGPU finds no GPU; install its driver (on Linux, Vulkan too), or use --device cpu."
        )
    # A lack of memory would be logged for every buffer, and it is raised as well.
    runtime.onnxruntime.set_default_logger_severity(4)
    options = runtime.session_options(1)
    try:
        # Whichever offer is named, the provider takes the most powerful GPU.
        options.add_provider_for_devices(offers[:1], _OPTIONS)
        # With its fallback, ONNX Runtime would answer a failure by moving to the processor.
        return runtime.onnxruntime.InferenceSession(graph, options, enable_fallback=False)
    except Exception as error:
        raise BldgxError(_failure(error)) from error


def _failure(error: Exception) -> str:
    # The cause comes last, after the names of ONNX Runtime's source files and functions.
    cause = " ".join(str(error).split()).rpartition(" was false. ")[2][-300:].rstrip(". ")
    return f"WebGPU failed ({cause}); update the GPU's driver, or use --device cpu."


@cache
def _offers() -> list[Any]:
    """The devices that the provider offers to run on."""
    advice = f'"{sys.executable}" -m pip install --upgrade onnxruntime onnxruntime-ep-webgpu'
    if not is_installed("onnxruntime_ep_webgpu"):
        raise InputError(f"--device webgpu needs a package; add it with: {advice}")
    import onnxruntime_ep_webgpu as provider

    def offered() -> list[Any]:
        devices = runtime.onnxruntime.get_ep_devices()
        return [device for device in devices if device.ep_name == provider.get_ep_name()]

    try:
        with _TURN:
            # A host program may have registered the provider already.
            if not offered():
                runtime.onnxruntime.register_execution_provider_library(
                    "bldgx", provider.get_library_path()
                )
            return offered()
    except Exception as error:
        raise InputError(f"WebGPU does not load ({error}); try: {advice}") from error
