"""Boxes, arrays, limits, threads and progress: what every other package uses."""
