"""Measurements on data that a fit has not seen. `decision` gives the verdicts."""
