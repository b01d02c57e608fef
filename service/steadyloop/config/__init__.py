"""unit.toml: its schema, loading and checks."""
