"""ONNX graphs of the networks: exporting, calibrating and rewriting for int8."""
