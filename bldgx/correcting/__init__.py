"""Corrects buildings by marks: a click, a box or a line."""
