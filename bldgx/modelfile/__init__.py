"""Model files: a card and weights in one safetensors file. Nothing here imports torch."""
