"""Reads recorded data, in the forms in which people save it."""
