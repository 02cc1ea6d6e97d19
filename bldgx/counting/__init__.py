"""Counts buildings by area, and estimates the true number from a checked sample."""
