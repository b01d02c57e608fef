"""Fault campaigns: what to run, running it anywhere, and what the runs show."""
