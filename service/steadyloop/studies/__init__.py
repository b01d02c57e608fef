"""Offline runs of a unit."""
