"""Fault diagnosis, one method a file."""
