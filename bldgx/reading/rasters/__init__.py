"""Raster files of any kind: opening, joining and resampling them."""
