"""Telling touching buildings apart."""
