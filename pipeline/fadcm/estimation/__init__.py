"""Estimates from a log's sums and sample: g and q, click rates, fatigue and the simulators. It opens no file."""
