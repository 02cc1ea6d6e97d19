"""Runs another tool's network on one batch, whether it is ONNX, torch or a function."""

import copy
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.settings import Running

Network = bytes | Callable[[Any], Any]
"""The content of an ONNX file, a torch module or a function."""

_ONNX_TYPES = {"tensor(float)": "float32", "tensor(double)": "float64"}
_ONNX_TYPES |= {"tensor(float16)": "float16", "tensor(uint8)": "uint8"}


class Forward:
    """Takes a float32 batch, and gives the chosen output. Safe from any thread."""

    def __init__(
        self, name: str, network: Network, output: str | None, running: Running, threads: int
    ) -> None:
        self._name, self._output = name, output
        self.device, self.precision = "cpu", "fp32"
        # A module or a function tells what it gives only when it is called.
        self.output_names: list[str] = []
        torch = sys.modules.get("torch")
        if torch is not None and isinstance(network, torch.nn.Module):
            self._call = self._torch(network, running)
            return
        if isinstance(network, bytes) and running.device == "webgpu":
            from bldgx.networks.onnx.webgpu import Session

            self.device, self.precision = running.device, running.precision
            self._call = self._onnx(Session(network, half=running.precision == "fp16"))
            return
        other_way = ", or use --device webgpu" if isinstance(network, bytes) else ""
        for option, usual in (("device", "cpu"), ("precision", "fp32")):
            if (asked := getattr(running, option)) not in ("auto", usual):
                raise InputError(
                    f"--{option} {asked} cannot apply to {name}, which runs as it is on the "
                    f"processor; leave the option out{other_way}."
                )
        if isinstance(network, bytes):
            from bldgx.networks.onnx.runtime import open_session

            self._call = self._onnx(open_session(network, threads))
        else:
            self._call = _locked(network)

    def __call__(self, batch: Array) -> Array:
        result = self._call(batch)
        # torchvision and transformers give a mapping, and some networks their side outputs too.
        if isinstance(result, Mapping | tuple):
            pairs = result.items() if isinstance(result, Mapping) else enumerate(result)
            outputs = {str(key): output for key, output in pairs}
            self.output_names = list(outputs)
            if self._output is not None and self._output not in outputs:
                raise InputError(f"The outputs of {self._name} are {', '.join(outputs)}.")
            result = outputs[self._output or self.output_names[0]]
        if hasattr(result, "detach"):
            result = result.detach().float().cpu()
        return np.asarray(result)

    def _onnx(self, session: Any) -> Callable[[Array], Any]:
        (source,) = session.get_inputs()
        if source.type not in _ONNX_TYPES:
            raise InputError(f"{self._name} takes a {source.type}; export it to take floats.")
        fixed_size = source.shape[0] if source.shape and isinstance(source.shape[0], int) else 0
        outputs = [self._output or session.get_outputs()[0].name]

        def run(batch: Array) -> Array:
            size, results = fixed_size if fixed_size > 0 else len(batch), []
            for start in range(0, len(batch), size):
                part = batch[start : start + size].astype(_ONNX_TYPES[source.type], copy=False)
                # A graph that was exported for a larger batch gets copies of these tiles.
                filled = np.resize(part, (size, *part.shape[1:])) if len(part) < size else part
                results.append(session.run(outputs, {source.name: filled})[0][: len(part)])
            return np.concatenate(results)

        return run

    def _torch(self, module: Any, running: Running) -> Callable[[Array], Any]:
        import torch

        from bldgx.networks import devices

        if running.precision == "int8":
            raise InputError(f"--precision int8 cannot apply to {self._name}; leave it out.")
        device = devices.choose_device(running.device)
        self.device = device.type
        self.precision = "fp32" if running.precision == "auto" else running.precision
        dtype = devices.choose_type(self.precision, device)
        # A copy, so that the caller's module stays on its device and in its mode.
        with devices.needing_room(device, self._name):
            network = copy.deepcopy(module).to(device, torch.float32).eval()

        def run(batch: Array) -> Any:
            with torch.inference_mode(), devices.arithmetic(device, dtype):
                return network(torch.from_numpy(batch).to(device))

        return _locked(run)


def _locked(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """The user's code is not known to be safe on several threads, so it runs on one at a time."""
    lock = threading.Lock()

    def call(batch: Array) -> Any:
        with lock:
            return function(batch)

    return call
