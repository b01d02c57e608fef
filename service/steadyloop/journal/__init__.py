"""The SQLite journal in state_dir."""
