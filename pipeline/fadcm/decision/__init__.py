"""Every claim and every recommended action, as pure functions of measurements.

`evidence` defines the measurements, `thresholds` holds the cut-offs, and `decide.decide` applies them.
"""
