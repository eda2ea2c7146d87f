"""Solvers, the click model's likelihood and model selection. The reported estimates are in the parent package."""
