"""Pixel, instance and outline scores."""
