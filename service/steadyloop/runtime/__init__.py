"""The live service: its processes and the scan clock."""
