"""Networks as ONNX graphs, rewritten to run in int8."""
