"""Models from other tools: ONNX files, torch modules and functions."""
