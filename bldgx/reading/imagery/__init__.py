"""Orthophotos as 8-bit colour: bands, stretch and gaps."""
