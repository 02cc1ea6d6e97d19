"""Turns labelled pixels into polygons with straight walls and square corners."""
