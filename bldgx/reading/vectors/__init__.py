"""Polygons from vector files, and on a pixel grid."""
