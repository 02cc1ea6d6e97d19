"""Architectures, model files and their ONNX graphs."""
