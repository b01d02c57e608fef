"""Equations, their discretisation and the compiled-code cache."""
