"""Certificates, trust lists, users and secrets."""
