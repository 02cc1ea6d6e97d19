"""Each architecture's forward pass as an ONNX graph, so that prediction needs no torch.

The layers must run in the order of the torch modules in ``architectures``: a card's int8 ranges
are keyed by that order. The tests compare the two.
"""
