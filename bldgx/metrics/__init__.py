"""Scores of predicted buildings against true ones."""
