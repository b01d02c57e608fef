"""The plant simulator: its own integrator, noise and true parameters."""
