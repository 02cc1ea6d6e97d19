"""The type of NumPy arrays in signatures. Docstrings give shapes and data types."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
