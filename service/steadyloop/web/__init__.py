"""The live page, metrics and health checks, over HTTP."""
