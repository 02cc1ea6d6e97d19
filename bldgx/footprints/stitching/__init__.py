"""Joining the buildings that cross the borders of blocks."""
