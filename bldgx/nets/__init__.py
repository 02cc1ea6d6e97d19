"""The networks. This package and those above it are the only ones that import torch."""
