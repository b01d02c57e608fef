"""One pure scan of a unit: no socket, file or clock."""
