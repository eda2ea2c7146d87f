"""Offline log replay for fatigue-aware recommendation."""
