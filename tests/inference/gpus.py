"""A small ONNX model, WebGPU's software adapter, and probes that go wrong in a child process."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from bldgx.networks.onnx import webgpu

CARD = {"scaling": "0-1", "pixel_size": 0.3}


def write_redness(tiles="n", offset=0.0):
    """A model that finds red roofs. In fp16, a large ``offset`` rounds the colours away."""
    constants = {
        "offset": offset,
        "kernel": np.reshape([40, -40, 0], (1, 3, 1, 1)),
        "bias": [-10],
    }
    nodes = [
        helper.make_node("Add", ["x", "offset"], ["raised"]),
        helper.make_node("Sub", ["raised", "offset"], ["colours"]),
        helper.make_node("Conv", ["colours", "kernel", "bias"], ["y"]),
    ]
    graph = helper.make_graph(
        nodes,
        "redness",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, (tiles, 3, 128, 128))],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, (tiles, 1, 128, 128))],
        [numpy_helper.from_array(np.array(v, "float32"), name) for name, v in constants.items()],
    )
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=9), "redness.onnx")
    return "redness.onnx"


def software_adapter():
    """The environment variables that give a new process Mesa's emulation of a GPU."""
    prefix = os.environ.get("BLDGX_LAVAPIPE")
    if not prefix:
        pytest.skip("needs mesa-lavapipe, in the folder that BLDGX_LAVAPIPE names")
    # Only the loader goes on the path, since conda-forge's other libraries would replace ours.
    Path("loader").mkdir()
    Path("loader/libvulkan.so.1").symlink_to(Path(prefix, "lib/libvulkan.so.1"))
    paths = [os.path.abspath("loader"), os.environ.get("LD_LIBRARY_PATH")]
    return {
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, paths)),
        "VK_ICD_FILENAMES": str(next(Path(prefix).glob("share/vulkan/icd.d/lvp_icd*.json"))),
        "ORT_WEBGPU_EP_ALLOW_SOFTWARE_ADAPTER": "1",
        "LP_NUM_THREADS": "1",
    }


def on_webgpu(script, *arguments):
    """The lines that a script prints, without torch, on a real GPU or else an emulated one."""
    variables = {} if webgpu.gpus() else software_adapter()
    start = "import sys; sys.modules['torch'] = None; import bldgx\n"
    done = subprocess.run(
        [sys.executable, "-c", start + script, *map(str, arguments)],
        env={**os.environ, **variables, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def crash(*_):
    os._exit(77)


def hang(*_):
    time.sleep(600)
