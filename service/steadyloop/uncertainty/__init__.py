"""Polynomial chaos, and the closed loops that it is applied to."""
