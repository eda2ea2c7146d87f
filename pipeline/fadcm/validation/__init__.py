"""Checks on held-out data, and what a reader may be told."""
