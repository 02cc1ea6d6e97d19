"""Straight walls and square corners from labelled pixels."""
