"""ONNX Runtime, imported without telemetry."""

import os

from bldgx.core.machine import environment

with environment(ORT_DISABLE_TELEMETRY=os.environ.get("ORT_DISABLE_TELEMETRY", "1")):
    import onnxruntime as onnxruntime

    onnxruntime.disable_telemetry_events()

VERSION: str = onnxruntime.__version__
INPUT, OUTPUT = "pixels", "probabilities"


def session_options(threads: int) -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    return options


def open_session(
    graph: bytes, threads: int, avoid_saturation: bool = False
) -> onnxruntime.InferenceSession:
    """``avoid_saturation`` picks slower kernels on a processor where 8-bit weights overflow."""
    options = session_options(threads)
    options.add_session_config_entry("session.x64quantprecision", str(int(avoid_saturation)))
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
